#!/usr/bin/env bash
# How many jobs a host takes, and what becomes of them when its pool is full or its bridge dies.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

start_server 1
for pool in a b c; do start_pool "$pool"; done
start_bridge sender a --send-channel jobs
start_bridge bridge-b b --recv-channel jobs
await_log bridge-b 'receiving from the work queue'
seq 100 | on a send --lines jobs
eventually has a '.live_buffers == 0'

# Without a worker it takes nothing, and with a stuck one only the prefetch.
sleep 0.5
has b '.live_buffers == 0' || fail "a host without workers took jobs"
launch stuck bufpool --socket "$tmp/b.socket" work jobs -- sleep 100
eventually has b '.live_buffers >= 3'
sleep 0.5
has b '.live_buffers <= 4' || fail "a host with one stuck worker took more than a few jobs"
n_taken=$(on b stat --json | jq .live_buffers)

start_bridge bridge-c c --recv-channel jobs
on c recv jobs --count $((100 - n_taken)) --timeout 20s >"$tmp/done"
finish bridge-c
finish stuck KILL
on b recv jobs --count "$n_taken" --timeout 20s >>"$tmp/done"
sort -n "$tmp/done" | cmp - <(seq 100)

# The bridge dies with a job that it cannot put into its full pool; another host gets that job.
finish bridge-b
head -c 64M /dev/zero | on b put ballast -
start_bridge bridge-b b --recv-channel jobs
launch waiting bufpool --socket "$tmp/b.socket" recv jobs
client_connect "SUB \$JS.ACK.> 1"
echo held | on a send jobs
until client_read && [[ $line == -NAK ]]; do :; done
sleep 0.8
finish bridge-b KILL
start_bridge bridge-c c --recv-channel jobs
expect 0 on c recv jobs --count 1 --timeout 10s
assert_equal "$out" held
finish bridge-c

# Once the pool has room, jobs flow again.
start_bridge bridge-b b --recv-channel jobs
echo later | on a send jobs
on b rm ballast
await_log waiting later
