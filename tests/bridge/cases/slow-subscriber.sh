#!/usr/bin/env bash
# A topic reaches the server far faster than the link to one receiving host can carry it.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

# The short deadline only makes the server cut the connection sooner.
start_server 1 'write_deadline: 1s'
start_pool a
start_pool b
start_relay 1 30
start_bridge sender a --send-channel jobs --send-topic frames
url=$slow_url start_bridge receiver b --metrics "$tmp/receiver.prom" \
	--recv-channel jobs --recv-topic frames
await_log receiver 'receiving from bufpool.topic'
start_messenger jobs b show jobs
start_messenger frames b watch frames
eventually has b '.topics[0].subscribers | length == 1'

head -c 1100000 /dev/urandom >"$tmp/frame"
# publish_until COMMAND...
publish_until() {
	on a pub frames "$tmp/frame"{,,,}
	sleep 0.2
	"$@"
}

eventually publish_until grep -q 'taking only some' "$tmp/receiver.log"
n_frames=$(wc -l <"$tmp/frames.log")
messenger_on a payload '~1200000' send jobs
eventually publish_until has_lines "$tmp/frames.log" $((n_frames + 2))
await_log jobs ' 1200000:'
assert_equal "$(sort -u "$tmp/frames.log" | cut -d : -f 1)" '<> 0 1100000'
! grep 'bridge: lost the server' "$tmp/receiver.log" || fail "the channels' connection broke"
finish receiver
(($(metric receiver 'dropped.*missed') > 0)) || fail "no frame was counted as missed"
