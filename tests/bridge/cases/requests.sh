#!/usr/bin/env bash
# A caller on one host, and workers on another.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

start_server 1
start_pool a
start_pool b
start_bridge caller a --send-channel calls --send-channel submit --as own --recv-channel own
start_bridge worker b --recv-channel calls
start_messenger local a serve local
start_messenger own a serve own
start_messenger remote b serve calls

for message in 'payload small' 'header only' 'header fail payload why' 'payload ~3000000' \
	'header fail payload ~600000' 'header h payload ~5 part ~700000 part ~0 part ~9'; do
	# shellcheck disable=SC2086 # a message is several words
	messenger_on a $message call local $message call calls $message call submit >"$tmp/replies"
	assert_equal "$(uniq -c "$tmp/replies" | awk '{ print $1 }')" 3
done
assert_contains "$(messenger_on a header fail call calls)" '<fail> 33 '
await_empty_streams calls

is_queued() {
	has b ".channels[] | select(.name == \"calls\") | .depth == $1"
}

# call_while_stopped PAYLOAD: leaves the request in the worker's pool.
call_while_stopped() {
	kill -s STOP "${pids[remote]}"
	start_messenger call a payload "$1" call calls
	eventually is_queued 1
}

# The reply comes although either bridge, or the server, is killed during the call.
for victim in worker caller nats1; do
	call_while_stopped '~2000000'
	finish "$victim" KILL
	kill -s CONT "${pids[remote]}"
	case $victim in
	worker) start_bridge worker b --recv-channel calls ;;
	caller) start_bridge caller a --send-channel calls ;;
	nats1) start_server 1 ;;
	esac
	wait "${pids[call]}" || fail "the call failed: $(<"$tmp/call.log")"
	assert_equal "$(<"$tmp/call.log")" "$(messenger_on a payload '~2000000' call local)"
	await_empty_streams calls
done

# A caller that gives up frees the server of its request.
call_while_stopped '~2000000'
finish call KILL
await_empty_streams calls
kill -s CONT "${pids[remote]}"

finish caller
finish worker
for pool in a b; do eventually has "$pool" '.live_buffers == 0'; done
