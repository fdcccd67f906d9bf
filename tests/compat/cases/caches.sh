#!/usr/bin/env bash
# Old clients come and go beside threads that claim with plain stores, take their caches, and make
# names and channels. Those of 0.1 take with a bare swap, and know nothing of the index of names.
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

build_old "$tmp/old" "$BUFPOOL_SRCDIR/tests/compat/old/cache-user.c"
build_new "$tmp/new" "$BUFPOOL_SRCDIR/tests/compat/old/cache-user.c"

start_daemon --size 8M --max-order 4 --arenas 1
spawn "$tmp/new" churn "$tmp/stop"
churner=$spawned_pid
for i in {1..15}; do
	"$tmp/old" take "old-$i"
	"$tmp/new" find "old-$i"
	"$tmp/new" take "new-$i"
	"$tmp/old" find "new-$i"
done
touch "$tmp/stop"
wait "$churner"
bufpool check
with_old bufpool check
echo "ok: caches and names beside clients of $BUFPOOL_OLD_RELEASE that come and go"
