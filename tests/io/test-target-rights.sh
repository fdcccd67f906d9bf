#!/bin/bash
# A file that cp or get makes or replaces gives nobody a right that they did not have.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

hash setfacl setfattr 2>/dev/null || skip "the packages acl and attr are not installed"
mkdir "$tmp/files"
cd "$tmp/files"
umask 002
echo new >source
echo old >listed
chmod 600 listed
setfacl -m u:1234:rw,g:4321:r listed 2>/dev/null || skip "the file system of $tmp has no ACLs"
start_daemon --size 8M --max-order 8
bufpool put name source

rights() {
	getfacl --omit-header --numeric --no-effective "$1" | xargs
}

wanted="user::rw- user:1234:rw- group::--- group:4321:r-- mask::rw- other::---"
bufpool cp source listed
assert_equal "$(rights listed)" "$wanted"
bufpool get name listed
assert_equal "$(rights listed)" "$wanted"
assert_same_file source listed

# The mode of this source shows its mask, which is not what its group has.
bufpool cp listed fresh
assert_equal "$(rights fresh)" "user::rw- group::--- other::---"

# A folder's default list is for new files, and not for one that is replaced.
mkdir folder
install -m 640 source folder/old
setfacl -d -m u:1234:rw folder
bufpool cp source folder/old
assert_equal "$(rights folder/old)" "user::rw- group::r-- other::---"
bufpool cp source folder/new
assert_contains "$(rights folder/new)" "user:1234:rw-"

if setfattr -n user.origin -v 'a value' listed 2>/dev/null; then
	bufpool cp source listed
	assert_equal "$(getfattr --only-values -n user.origin listed)" "a value"
else
	echo "skipped other attributes: the file system of $tmp has none"
fi

if ((EUID != 0)) || ! setpriv --bounding-set -chown true; then
	echo "skipped the loss of a file's group: only root can make such a file"
	exit
fi

# Without this capability root, like any user, cannot give a file to a group that it is not in.
replace_as_outsider() {
	chgrp 4321 "$1"
	setpriv --bounding-set -chown --inh-caps -chown bufpool cp source "$1"
	assert_equal "$(stat -c %g "$1")" "$(id -g)"
}

setfacl -m g::r,o::rw listed
replace_as_outsider listed
assert_equal "$(rights listed)" \
	"user::rw- user:1234:rw- group::--- group:4321:r-- mask::rw- other::r--"
chmod 604 fresh
replace_as_outsider fresh
assert_equal "$(rights fresh)" "user::rw- group::--- other::---"
