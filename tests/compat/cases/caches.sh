#!/usr/bin/env bash
# Clients of 0.1 come and go beside threads that claim with plain stores, take their caches with a
# bare swap, and make names and channels behind the back of the index.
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
echo "ok: caches and names beside clients of 0.1 that come and go"
