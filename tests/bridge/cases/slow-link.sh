#!/usr/bin/env bash
# Jobs and a topic that outruns the link share 5 Mbit/s, on the sending and the receiving side.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

start_server 1
start_pool a
start_pool b
start_relay 1 5
url=$slow_url start_bridge sender a --metrics "$tmp/sender.prom" --send-channel jobs --send-topic frames
start_relay 2 5
url=$slow_url start_bridge receiver b --metrics "$tmp/receiver.prom" \
	--recv-channel jobs --recv-topic frames
await_log sender 'sending to'
await_log receiver 'receiving from bufpool.topic'
start_messenger jobs b show jobs
start_messenger frames b watch frames
eventually has b '.topics[0].subscribers | length == 1'

# The link would need 50 s for the frames.
for _ in {1..25}; do
	messenger_on a payload '~1200000' pub frames
done
messenger_on a payload last pub frames
messenger_on a payload '~1000000' send jobs payload '~1000001' send jobs payload '~1500000' send jobs
await_log frames '<> 0 4:'
eventually has_lines "$tmp/jobs.log" 3
await_empty_streams jobs
! grep 'lost the server' "$tmp"/{sender,receiver}.log || fail "a connection broke"
finish sender
finish receiver

assert_equal "$(wc -l <"$tmp/jobs.log") $(sort -u "$tmp/jobs.log" | wc -l)" '3 3'
assert_equal "$(sort -u "$tmp/frames.log" | wc -l)" 2
n_dropped=$((26 - $(wc -l <"$tmp/frames.log")))
((n_dropped > 0)) || fail "no frame was dropped"
assert_equal "$(metric sender 'dropped.*slow_link') $(metric receiver 'dropped.*missed')" \
	"$n_dropped $n_dropped"
await_log sender 'the topic outruns the link'
