#!/usr/bin/env bash
# A backing file on overlayfs, where a mapping does not keep the lease.
if [[ ${1-} != inside ]]; then
	# The mounts are this test's alone, and go with it.
	namespace=(unshare --mount)
	((EUID == 0)) || namespace+=(--map-root-user)
	"${namespace[@]}" true 2>/dev/null && exec "${namespace[@]}" bash "$0" inside
fi
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

[[ ${1-} == inside ]] || skip "no mount namespace can be made here"
mkdir "$tmp/mount"
mount -t tmpfs tmpfs "$tmp/mount" || skip "tmpfs cannot be mounted here"

unmount() {
	local status=$?
	umount --lazy "$tmp/mount"
	return "$status"
}

trap 'set +e; unmount; clean_up' EXIT
mkdir "$tmp"/mount/{lower,upper,work,merged}
mount -t overlay overlay "$tmp/mount/merged" \
	-o "lowerdir=$tmp/mount/lower,upperdir=$tmp/mount/upper,workdir=$tmp/mount/work" ||
	skip "overlayfs cannot be mounted here"

start_daemon --size 64M --backing-file "$tmp/mount/merged/pool"
assert_contains "$(<"$daemon_log")" "clients of release 0.1"

client=$BUFPOOL_BUILDDIR/tests/process/closes-descriptors
for ending in close exit exec; do
	expect 0 "$client" "$ending"
	expect 0 "$client"
done
expect 0 bufpool check
