#!/bin/bash
# peek, purge, --size and get --wait; and parts, delayed jobs and owned names in every command.
# shellcheck source=tests/tools/message-lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/message-lib.sh"

start_daemon --size 8M --max-order 7
head -c 1000001 /dev/urandom >large

# The payload comes first, then the parts; a header alone has no bytes.
post() {
	"$messenger" header h payload a part b part '' part cd "$@" part e "$@" header end "$@"
}
post send c
for command in peek peek "recv --count 3"; do
	# shellcheck disable=SC2086
	expect 0 bufpool $command c --headers
	assert_equal "$out" $'h\tabcd\teend\t'
done
post send c
# shellcheck disable=SC2016
expect 0 bufpool work c --count 3 -- sh -c 'echo "$BUFPOOL_HEADER=$(cat)"'
assert_equal "$out" $'h=abcd\n=e\nend='
bufpool sub t --history 3 --count 0
post pub t
assert_equal "$(bufpool sub t --replay 3 --count 3),$(bufpool peek t)" abcde,abcde

"$messenger" part ab part cd send nested name nested
bufpool get nested file
assert_equal "$(<file),$(bufpool get nested)" abcd,abcd
carrier=$(bufpool ls --json | jq -r '.[0].handle')
expect 0 bufpool inspect "$carrier"
shows "$out" "part +0x[0-9a-f]{16}, 2 bytes from offset 8"
expect 0 bufpool inspect "$(awk -F '[ ,]+' '/^part/ { print $2; exit }' <<<"$out")"
shows "$out" "holder +the message in $carrier, as a part"
bufpool rm nested

# A delayed job and an abandoned request are counted. peek changes no count.
echo 1 | bufpool send q
job=$("$messenger" delay q abandon q)
seq 2 4 | bufpool send --lines q
before=$(figure q 'del(.oldest_age_ms)')
assert_equal "$(bufpool peek q --count 2),$(bufpool peek q --count 0),$(bufpool peek q --count 9)" \
	"$(seq 2),,$(seq 4)"
assert_figure q 'del(.oldest_age_ms)' "$before"
assert_figure q '[.depth, .delayed, .abandoned, .expired, .overdue]' '[4,1,1,0,0]'
shows "$(bufpool stat)" " +0 overdue, 1 delayed, 0 expired, 1 abandoned"
shows "$(metrics)" 'bufpool_channel_delayed_jobs\{channel="q"} 1'
shows "$(metrics)" 'bufpool_channel_abandoned_total\{channel="q"} 1'
shows "$(bufpool inspect "$job")" "holder +channel q, as a job that has come back and is delayed"
expect_error 1 "No space left" bash -c 'bufpool peek q >/dev/full'
refuses 1 "no channel or topic is named 'none'" peek none

# A purge leaves the job in hand, and the worker goes on.
spawn bufpool work q --count 2 -- sh -c 'cat; until test -e go; do sleep 0.02; done' >worked
eventually has q .jobs 1
expect 0 bufpool purge q
assert_equal "$out" "purged 3 messages"
assert_figure q '[.depth, .delayed, .jobs]' '[0,0,1]'
touch go
echo 5 | bufpool send q
ends_with 0 "$spawned_pid"
assert_equal "$(<worked)" $'2\n5'
refuses 1 "no channel is named 'none'" purge none
refuses 1 "'t' is a topic" purge t
assert_equal "$(completes purge n),$(completes play file ''),$(completes rm --durable x '')" nested,t,t

# --size cuts each input by itself, however its bytes arrive.
sizes() {
	bufpool work cut --timeout 0 -- sh -c 'tee -a joined | wc -c' | xargs
}
bufpool send cut --size 400K large /dev/null large
assert_equal "$(sizes)" "409600 409600 180801 409600 409600 180801"
cat large large | cmp - joined
(printf abcd && sleep 0.05 && printf efgh && sleep 0.05 && printf i) | bufpool send cut --size 3
assert_equal "$(bufpool peek cut --headers),$(sizes)" $'\tabc\tdef\tghi,3 3 3'
printf abcde | bufpool pub t --size 2
assert_equal "$(bufpool peek t --headers)" $'\tab\tcd\te'
refuses 1 "larger than the pool" send cut --size 9M large
refuses 2 "--size is at least 1" send cut --size 0
refuses 2 "--size goes with neither" pub t --size 1 --lines

# A name can be waited for, and shows its owner.
refuses 1 "none came within the timeout" get later --timeout 20ms
refuses 1 "no buffer is named 'later'" get later --timeout 0
spawn bufpool get later --wait >got
waiter=$spawned_pid
is_connected() {
	bufpool stat --json | jq -e "any(.clients[]; .pid == $waiter)" >/dev/null
}
eventually is_connected
bufpool put later large
ends_with 0 "$waiter"
assert_same_file got large
spawn "$messenger" own mine
bufpool get mine --timeout 30s >/dev/null
expect 0 bufpool ls --json
json_is 'map([.name, .owner_pid])' "[[\"later\",null],[\"mine\",$spawned_pid]]"
shows "$(bufpool inspect "$(jq -r '.[1].handle' <<<"$out")")" " +owned by pid $spawned_pid .*"
assert_equal "$(bufpool ls --owners | xargs)" "- later $spawned_pid mine"
stop "$spawned_pid"
bufpool rm later

# Every sample names the pool, by the full path of its socket.
expect 0 bufpool stat --prometheus --socket socket
assert_equal "$(grep -v '^#' <<<"$out" | grep -cvF "pool=\"$(realpath socket)\"} ")" 0
assert_nothing_is_left
