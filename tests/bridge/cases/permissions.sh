#!/usr/bin/env bash
# Users with a JWT, and exactly the permissions that the manual lists.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

# permissions ROUTE VERB: the manual's subjects for that route, one a line.
permissions() {
	sed -n '/^.SH PERMISSIONS/,/^.SH/p' "$BUFPOOL_SRCDIR/man/bufpool-bridge.8" | sed 's/\\-/-/g' |
		awk -v route="--$1" -v verb="$2" '
			/^\.B --/ { applies = 0; for (i = 2; i <= NF; i++) if ($i == route) applies = 1 }
			applies && $1 == verb { print $2 }' | sed 's/NAME/test/g'
}

for route in {send,recv}-{channel,topic}; do
	permissions "$route" publish >"$tmp/$route.publish"
	permissions "$route" subscribe >"$tmp/$route.subscribe"
done
grep -vF 'JS.ACK' "$tmp/recv-channel.publish" >"$tmp/no-ack.publish"
cp "$tmp"/{recv-channel,no-ack}.subscribe
grep -v '^bufpool.channel-' "$tmp/send-channel.publish" >"$tmp/no-pieces.publish"
cp "$tmp"/{send-channel,no-pieces}.subscribe
settings=$(python3 "$BUFPOOL_SRCDIR/tests/bridge/accounts.py" "$tmp" {send,recv}-{channel,topic} \
	no-ack no-pieces)
start_server 1 "$settings"

for route in {send,recv}-{channel,topic}; do
	start_pool "$route-pool"
	start_bridge "$route" "$route-pool" --credentials "$tmp/$route.creds" "--$route" test
done
await_log recv-topic 'receiving from'
await_log send-topic connected
start_messenger frames recv-topic-pool watch test
eventually has recv-topic-pool '.topics[0].subscribers | length == 1'
messenger_on send-topic-pool payload small pub test payload '~2000000' pub test
eventually has_lines "$tmp/frames.log" 2

start_messenger worker recv-channel-pool serve test
messenger_on send-channel-pool payload small call test payload '~2000000' call test >"$tmp/replies"
assert_equal "$(<"$tmp/replies")" "$(<"$tmp/frames.log")"
for route in {send,recv}-topic recv-channel; do finish "$route"; done
! grep Violation "$tmp/nats1.log" || fail "the manual lacks a permission"
finish worker KILL

start_messenger worker recv-channel-pool show test
start_bridge no-ack recv-channel-pool --credentials "$tmp/no-ack.creds" --recv-channel test
messenger_on send-channel-pool payload once send test
await_log no-ack 'does not let this user acknowledge jobs'
! wait "${pids[no-ack]}" || fail "a bridge that cannot acknowledge exited with 0"
finish send-channel

# A job that may not go in pieces does not hold up the next.
start_bridge no-pieces send-channel-pool --credentials "$tmp/no-pieces.creds" --send-channel test
messenger_on send-channel-pool payload '~2000000' send test payload small send test
await_log no-pieces 'test.dead: this user is not permitted to send it in pieces'
eventually has send-channel-pool '.channels[] | select(.name == "test") | .depth + .jobs == 0'
finish no-pieces
