#!/bin/bash
# bufpool doctor finds each thing that keeps a client out, and says how to mend it.
# shellcheck source=tests/tools/lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/lib.sh"

# Root passes every permission check, so the patient is then somebody else.
patient=(bufpool)
uid=$UID
if ((UID == 0)); then
	uid=65534
	chmod 755 .
	cp "$BUFPOOL_BUILDDIR/tools/bufpool" bufpool
	patient=(setpriv --reuid "$uid" --regid "$uid" --clear-groups ./bufpool)
fi

# finds STATUS FINDING ADVICE [OPTION...]
finds() {
	expect "$1" "${patient[@]}" doctor "${@:4}"
	shows "$out" "$2"
	shows "$(grep -Ex -A1 -- "$2" <<<"$out")" " +fix: .*$3.*"
}

finds 1 "FAIL +socket +$tmp/socket: No such file.*" "start the pool"
for subject in kernel io_uring memlock "huge pages"; do
	shows "$out" "(ok|note|warn) +$subject  .*"
done
finds 1 "FAIL +socket +$tmp: not a socket" "name the socket" --socket "$tmp"
mkdir -m 0 closed
finds 1 "FAIL +socket +$tmp/closed is closed to uid $uid .*mode 0000\)" "enter that folder" \
	--socket "$tmp/closed/pool/socket"
rmdir closed

start_daemon --size 16M --socket-mode 0666
BUFPOOL_LEAKS=some finds 1 "FAIL +daemon +.*BUFPOOL_LEAKS" "off, sampled or full"
finds 0 "warn +socket +$tmp/socket is open to all.*" "socket-mode"
shows "$out" "ok +daemon +admits this user; .* of 16 MiB committed"
(
	ulimit -l 64
	expect 0 "${patient[@]}" doctor
	shows "$out" "warn +memlock +64 KiB: .*"
	assert_contains "$out" "ulimit -l"
)
chmod 0400 socket
finds 1 "FAIL +socket +$tmp/socket is closed to uid $uid .*" "socket-group"
chmod 0666 socket
stop_daemon KILL
finds 1 "FAIL +daemon +.*nothing is listening" "start bufpoold again"

if ((UID == 0)); then
	start_daemon --size 16M --socket-mode 0666 --allow-user 0
	finds 1 "FAIL +daemon +.*not on the allow list" "allow-user"
else
	echo "skipped the allow list: only root can be another user"
fi
