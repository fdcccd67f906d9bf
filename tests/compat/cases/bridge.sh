#!/usr/bin/env bash
# An old bridge and pool opposite new ones: jobs and a topic cross in both directions.
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

# The names and the header need escaping.
topic='cam.* >%1'
header=$' 100%\r\n\xc3\xa9'
head -c 1000000 /dev/urandom >"$tmp/large"
: >"$tmp/empty"

start_server 1
with_old start_pool old
start_pool new
with_old start_bridge old-bridge old --send-channel 'to new.*' --recv-channel 'to old.*' \
	--send-topic "$topic" --recv-topic "$topic"
start_bridge new-bridge new --send-channel 'to old.*' --recv-channel 'to new.*' \
	--send-topic "$topic" --recv-topic "$topic"
for side in old new; do
	await_log "$side-bridge" 'receiving from bufpool.topic'
	spawn bufpool --socket "$tmp/$side.socket" sub "$topic" >"$tmp/seen-$side"
	eventually has "$side" '.topics[0].subscribers | length == 2'
done
assert_contains "$(<"/proc/${pids[old-bridge]}/maps")" "$(realpath "$BUFPOOL_OLD")/build/client/"

# cross FROM TO: with so few jobs, a bridge fetches them singly. That of 0.2 can crash in fetching
# a batch from a slow server; see bridge/pull.h.
cross() {
	local channel="to $2.*"

	on "$1" send "$channel" "$tmp/empty" "$tmp/large"
	on "$2" recv "$channel" --count 2 --timeout 20s | cmp - "$tmp/large"

	printf body | on "$1" send --header "$header" "$channel"
	# shellcheck disable=SC2016 # the worker's shell expands it
	expect 0 on "$2" work "$channel" --count 1 --timeout 20s -- \
		sh -c 'printf "<%s>" "$BUFPOOL_HEADER"; cat'
	assert_equal "$out" "<$header>body"

	seq -f "$1%g" 300 | on "$1" pub --lines "$topic"
}

cross old new
cross new old

# The old bridge gets nothing of a message in pieces. Such jobs wait for a new bridge.
head -c 3000000 /dev/urandom >"$tmp/huge"
on new send 'to old.*' "$tmp/huge"
on new pub "$topic" "$tmp/huge"
messenger_on new payload head part tail send 'to old.*' payload head part tail pub "$topic" \
	payload $'after\n' send 'to old.*' payload $'after\n' pub "$topic"
assert_equal "$(on old recv 'to old.*' --count 1 --timeout 20s)" after
eventually grep -qa after "$tmp/seen-old"
assert_equal "$(grep -av '^\(old\|new\)[0-9]*$' "$tmp/seen-old")" after
stream_has channel-first 'to~20old~2E~2A' '== 2' || fail "the jobs in pieces are not on the server"

# A request crosses as a plain job.
start_messenger call new payload question call 'to old.*'
assert_equal "$(on old recv 'to old.*' --count 1 --timeout 20s)" question
finish call KILL

# An old receiver in the new pool bars parts. The job waits on the server until it has gone.
start_bridge loop new --send-channel submit --as mixed --recv-channel mixed
with_old launch old-reader bufpool --socket "$tmp/new.socket" recv mixed
echo ready | on new send mixed
await_log old-reader ready
messenger_on new payload head part '~600000' send submit
await_log loop 'left a job on the server: its parts'
finish old-reader KILL
start_messenger reader new show mixed
await_log reader ' 600000:'
finish reader KILL

# A dead letter with parts is dropped rather than shown to an old receiver, and the bridge goes on.
with_old launch old-reader bufpool --socket "$tmp/new.socket" recv submit.dead
echo ready | on new send submit.dead
await_log old-reader ready
jetstream 'STREAM.UPDATE.bufpool+channel-first+mixed' \
	"$(jetstream 'STREAM.INFO.bufpool+channel-first+mixed' | jq -c '.config | .max_msg_size = 1000')" \
	>/dev/null
messenger_on new payload head part @2000 send submit
await_log loop 'the channel submit.dead takes no parts'
finish old-reader KILL
finish loop

# Each message of the topic comes once and in order: neither bridge sends the other's back.
for side in old new; do eventually has_lines "$tmp/seen-$side" 600; done

# Jobs that one release has stored in the server go to the other, which takes its place.
finish new-bridge
seq 50 | on old send --lines 'to new.*'
eventually has old '.live_buffers == 0'
finish old-bridge
start_bridge successor old --recv-channel 'to new.*' --recv-channel 'to old.*'
on old recv 'to old.*' --count 1 --timeout 20s | cmp - "$tmp/huge"
on old recv 'to new.*' --count 50 --timeout 20s | sort -n | cmp - <(seq 50)
finish successor

for side in old new; do
	for source in old new; do
		grep -a "^${source}[0-9]*$" "$tmp/seen-$side" | cmp - <(seq -f "$source%g" 300)
	done
	eventually has "$side" '.live_buffers == 0'
done
