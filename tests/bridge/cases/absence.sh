#!/usr/bin/env bash
# A server that is away, a pool that is replaced, and a subscriber that does not keep up.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

resident_kib() {
	awk '/^RssAnon/ { print $2 }' "/proc/${pids[$1]}/status"
}

start_pool a
start_pool b
start_bridge sender a --send-channel jobs --send-topic news
start_bridge receiver b --recv-channel jobs --recv-topic news
await_log sender 'waiting for a server'

# Senders wait for room in the channel, which the bridge does not empty into its own memory.
spawn bufpool --socket "$tmp/b.socket" recv jobs >"$tmp/done"
seq 2000 >"$tmp/first"
launch producer bufpool --socket "$tmp/a.socket" send --lines jobs "$tmp/first"
eventually has a '.channels[] | select(.name == "jobs") | .depth == .capacity'
start_server 1
eventually has_lines "$tmp/done" 2000

finish nats1 KILL
await_log sender 'lost the server'
seq 2001 2100 | on a send --lines jobs
start_server 1
has_all() {
	sort -nu "$tmp/done" | cmp -s - <(seq 2100)
}
eventually has_all

# A server that comes back without its store gets the work queue again.
finish nats1 KILL
rm -r "$tmp/store1"
start_server 1
echo anew | on a send jobs
eventually grep -q anew "$tmp/done"

# 256 MiB go to a subscriber that is stopped.
launch lagging bufpool --socket "$tmp/b.socket" sub news
eventually has b '.topics[0].subscribers | length == 1'
kill -s STOP "${pids[lagging]}"
head -c 512K /dev/zero >"$tmp/frame"
mapfile -t frames < <(yes "$tmp/frame" | head -n 512)
on a pub news "${frames[@]}"
eventually has a '.live_buffers == 0'
(($(resident_kib receiver) < 128 * 1024)) || fail "the bridge holds $(resident_kib receiver) KiB"
finish lagging KILL
await_log receiver 'does not keep up'

for pool in a b; do
	finish "$pool" KILL
	start_pool "$pool"
done
await_log sender 'the pool has been replaced'
await_log receiver 'the pool has been replaced'
echo replaced | on a send jobs
expect 0 on b recv jobs --count 1 --timeout 20s
assert_equal "$out" replaced

on b rm --channels jobs
await_log receiver 'it was removed'
echo removed | on a send jobs
expect 0 on b recv jobs --count 1 --timeout 20s
assert_equal "$out" removed

# A signal ends a bridge whose server has gone while it was waiting for a job.
launch idle bufpool --socket "$tmp/b.socket" recv jobs
echo last | on a send jobs
await_log idle last
finish nats1 KILL
finish sender
finish receiver
