#!/usr/bin/env bash
# A bridge that ends while a topic's messages wait in it counts each of them as missed.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

start_server 1
start_pool a
start_pool b
launch lagging bufpool --socket "$tmp/b.socket" sub news --capacity 4
eventually has b '.topics[0].subscribers | length == 1'
kill -s STOP "${pids[lagging]}"
start_bridge sender a --send-topic news --split-above 1000
start_bridge receiver b --metrics "$tmp/receiver.prom" --recv-topic news
await_log receiver 'receiving from bufpool.topic.news'
eventually has a '.topics[0].subscribers | length == 1'

# 200 whole messages, and then 3 of three pieces each.
head -c 600000 /dev/urandom >"$tmp/frame"
seq 200 | on a pub news --lines
on a pub news "$tmp/frame"{,,}

# The bridge counts a gap in a sender's numbers as soon as it sees one, ahead of its backlog. So
# once it has counted this gap of one, all the messages before it have arrived.
eventually has a '.live_buffers == 0'
finish sender
client_connect
for number in 1 3; do
	header=$(printf 'NATS/1.0\r\nBufpool-Id: %016x-%016x\r\n\r\n.' 7 "$number")
	header=${header%.}
	client_say "HPUB bufpool.topic.news ${#header} ${#header}" "$header"
done
eventually metric_is receiver 'dropped.*missed' 1

finish receiver
assert_equal "$(metric receiver 'messages_total')" 4
assert_equal "$(metric receiver 'dropped.*missed')" $((200 + 3 + 2 - 4 + 1))
