#!/usr/bin/env bash
# Bridges and the server are killed while pieces are under way, with two receiving hosts.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

start_server 1
start_relay 1 80
for pool in a b c; do start_pool "$pool"; done
declare -A routes=([a]=--send-channel [b]=--recv-channel [c]=--recv-channel)

start_bridge_of() {
	url=$slow_url start_bridge "bridge-$1" "$1" "${routes[$1]}" jobs
}

is_assembling() {
	has "$1" '.live_bytes > 5000000'
}

for pool in a b c; do start_bridge_of "$pool"; done
await_log bridge-a 'sending to'
start_messenger wanted a show local
for size in 800000{1..5}; do messenger_on a payload "~$size" send local; done
eventually has_lines "$tmp/wanted.log" 5

messenger_on a payload '~8000001' send jobs
eventually stream_has channel-pieces jobs '> 0'
finish bridge-a KILL
start_bridge_of a
for size in 800000{2..5}; do messenger_on a payload "~$size" send jobs; done
eventually stream_has channel-first jobs '>= 2'

start_messenger done-b b show jobs
eventually is_assembling b
finish bridge-b KILL
# A stopped worker leaves jobs for the other host.
kill -s STOP "${pids[done-b]}"
start_bridge_of b
start_messenger done-c c show jobs
eventually is_assembling c
finish nats1 KILL
kill -s CONT "${pids[done-b]}"
start_server 1

has_all() {
	sort -u "$tmp"/done-?.log | cmp -s - <(sort "$tmp/wanted.log")
}
eventually has_all

# A sweep removes unfinished jobs' pieces after half a minute at most.
for _ in 1 2; do (eventually stream_has channel-pieces jobs '== 0') 2>/dev/null && break; done
await_empty_streams jobs
has_all || fail "a job arrived damaged"
echo "ok: $(cat "$tmp"/bridge-?.log | grep -c 'never finished') sweeps removed pieces"
for pool in a b c; do
	finish "bridge-$pool"
	eventually has "$pool" '.live_buffers == 0'
done
