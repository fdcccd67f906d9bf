#!/usr/bin/env bash
# Large messages and messages with parts, on a server with default settings.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

start_server 1
start_pool a --size 256M
start_pool b --size 256M
start_pool small --size 4M --policy buddy
start_bridge sender a --send-channel jobs --send-topic frames
start_bridge receiver b --metrics "$tmp/receiver.prom" --recv-channel jobs --recv-topic frames
start_bridge narrow small --metrics "$tmp/narrow.prom" --recv-channel jobs --recv-topic frames
for bridge in receiver narrow; do await_log "$bridge" 'receiving from bufpool.topic'; done
await_log sender 'sending to'

# What arrives in the sending pool is the model for what must arrive in the other.
start_messenger jobs-a a show local
start_messenger jobs-b b show jobs
start_messenger frames-a a watch frames
start_messenger frames-b b watch frames
eventually has a '.topics[0].subscribers | length == 2'
eventually has b '.topics[0].subscribers | length == 1'

# The second fits only without its headers. The third fills its pieces exactly. The buffers of
# the last but one are together smaller than the small pool, until they are rounded up.
messages=('payload first' 'payload ~1048576' 'payload ~1310712' 'header h payload ~6220800'
	'payload between' 'payload head part tail' 'part alone'
	'header h payload ~5 part ~300000 part ~0 part ~7 part ~2000000 part ~0'
	'payload ~2097152 part ~524288 part ~1100000' 'payload last')
for message in "${messages[@]}"; do
	# shellcheck disable=SC2086 # a message is several words
	messenger_on a $message send local $message send jobs $message pub frames
done
for log in {jobs,frames}-{a,b}; do eventually has_lines "$tmp/$log.log" "${#messages[@]}"; done
cmp "$tmp"/frames-{a,b}.log
cmp <(sort "$tmp/jobs-a.log") <(sort "$tmp/jobs-b.log")
await_empty_streams jobs
eventually metric_is narrow 'dropped.*recv-topic.*refused' 2

# A job that one host's pool cannot take waits for another host. No bridge holds it in its own memory.
finish jobs-b KILL
start_messenger jobs-small small show jobs
messenger_on a payload '~70000000' send local payload '~70000000' send jobs
await_log narrow 'left a job on the server'
start_messenger jobs-b b show jobs
for log in jobs-{a,b}; do await_log "$log" ' 70000000:'; done
assert_equal "$(<"$tmp/jobs-b.log")" "$(tail -n 1 "$tmp/jobs-a.log")"
for bridge in sender receiver; do
	kib=$(awk '/^RssAnon/ { print $2 }' "/proc/${pids[$bridge]}/status")
	((kib < 48 * 1024)) || fail "the $bridge holds $kib KiB"
done
await_empty_streams jobs
finish narrow

# piece SUBJECT NUMBER POSITION BYTES: as a plain client. BYTES is a format for printf.
piece() {
	local head size
	printf -v head 'NATS/1.0\r\nBufpool-Id: %016x-%016x\r\nBufpool-Piece: %s\r\n\r\n' 7 "$2" "$3"
	# shellcheck disable=SC2059
	size=$(printf "$4" | wc -c)
	# shellcheck disable=SC2059
	printf "HPUB %s %d %d\r\n%s$4\r\n" "$1" "${#head}" $((${#head} + size)) "$head" >&7
}
# shellcheck disable=SC2119 # it only publishes
client_connect
four='\4\0\0\0\0\0\0\0'
topic=bufpool.topic-pieces.frames
for subject in "$topic" bufpool.channel-first.jobs.only; do
	piece "$subject" 1 '0 12 0' '\5\0\0\0\0\0\0\0abcd'
	piece "$subject" 2 '0 12 5000' "${four}abcd"
	piece "$subject" 3 '0 12 0' "${four}abcde"
	piece "$subject" 4 '0 -1 x' "${four}abcd"
done
# Message 5 lacks its middle, 6 its end, and 7 and 8 never come.
piece "$topic" 5 '0 12 0' "${four}a"
piece "$topic" 5 '11 12 0' d
piece "$topic" 6 '0 12 0' "${four}ab"
piece "$topic" 9 '0 12 0' '\4\0\0'
piece "$topic" 9 '3 12 0' '\0\0\0\0\0ab'
piece "$topic" 9 '10 12 0' cd
await_log frames-b '<> 0 4:fc179f83ee0724dd'
eventually metric_is receiver 'dropped.*recv-topic.*missed' 4
eventually metric_is receiver 'dropped.*refused' 8
assert_equal "$(wc -l <"$tmp/frames-b.log") $(wc -l <"$tmp/jobs-b.log")" "$((${#messages[@]} + 1)) 1"

# A job is acknowledged even if its pieces may not be purged.
stream=bufpool+channel-pieces+jobs
jetstream "STREAM.UPDATE.$stream" \
	"$(jetstream "STREAM.INFO.$stream" | jq -c '.config | .deny_purge = true')" >/dev/null
messenger_on a payload '~1500000' send jobs
await_log jobs-b ' 1500000:'
eventually stream_has channel-first jobs '== 0'
stream_has channel-pieces jobs '> 0' || fail "the pieces were purged after all"

finish sender
finish receiver
for pool in a b small; do eventually has "$pool" '.live_buffers == 0'; done
