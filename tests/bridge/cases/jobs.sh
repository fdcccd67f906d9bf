#!/usr/bin/env bash
# What a job keeps on its way, jobs of a plain NATS client, and jobs that cannot cross.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

long=$(printf '.%.0s' {1..255})
start_server 1
start_pool a
start_pool b
start_bridge sender a --send-channel jobs --send-channel "$long" --send-channel 'a/b *'
start_bridge receiver b --recv-channel jobs --recv-channel "$long" --recv-channel 'a/b *'
await_log receiver 'channel jobs: receiving'

head -c 1000000 /dev/urandom >"$tmp/large"
: >"$tmp/empty"
for name in jobs "$long" 'a/b *'; do
	on a send "$name" "$tmp/empty" "$tmp/large"
	on b recv "$name" --count 2 --timeout 20s | cmp - "$tmp/large"
done

show_header() {
	# shellcheck disable=SC2016 # the worker's shell expands it
	on b work "$1" --count 1 --timeout 20s -- sh -c 'printf "<%s>" "$BUFPOOL_HEADER"; cat'
}
printf body | on a send --header $' %41\n\xc3\xa9' jobs
assert_equal "$(show_header jobs)" $'< %41\n\xc3\xa9>body'

# publish HEADER PAYLOAD
publish() {
	local head=$'NATS/1.0\r\nBufpool-Header: '$1$'\r\n\r\n'
	client_say "HPUB bufpool.channel.jobs ${#head} $((${#head} + ${#2}))" "$head$2"
}
# shellcheck disable=SC2119 # it only publishes
client_connect
publish '50% off' plain
assert_equal "$(show_header jobs)" '<50% off>plain'

launch worker bufpool --socket "$tmp/b.socket" recv jobs
header=$(printf 'h%.0s' {1..64})
publish "${header}X" cut
assert_equal "$(show_header jobs.dead)" "<$header>cut"
await_log receiver 'its header is above 64 bytes'

# The second is within the limit only without its headers.
for size in 2M 1M; do
	head -c "$size" /dev/urandom >"$tmp/huge"
	on a send jobs "$tmp/huge"
	on a recv jobs.dead --count 1 --timeout 20s | cmp - "$tmp/huge"
done
await_log sender "moved a job of 1048576 bytes to the channel jobs.dead"
await_log sender "above the server's max_payload of 1048576"

# A job with parts stays behind, whole.
messenger_on a payload head part tail send jobs part alone send jobs
assert_equal "$(on a recv jobs.dead --count 2 --timeout 20s)" headtailalone
await_log sender "to the channel jobs.dead: it has parts"
echo after | on a send jobs
await_log worker after
assert_equal "$(<"$tmp/worker.log")" after
finish sender
finish receiver
has a '.live_buffers == 0' || fail "the bridge left buffers behind"
