#!/bin/bash
# record and play with signals, pipes and full disks. tests/growth/recording.c tests the file.
# shellcheck source=tests/tools/message-lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/message-lib.sh"

start_daemon --size 8M --max-order 7

# played STATUS FILE: leaves what play has published in the file "played".
played() {
	bufpool sub copy --durable all --count 0
	expect "$1" bufpool play --at-once "$2" copy
	bufpool sub copy --durable all --timeout 0 >played
}

has_released_all() {
	[[ $(bufpool stat --json | jq .live_buffers) == 0 ]]
}

# A signal ends the file. A kill leaves it cut, with all that the recorder had finished.
for signal in TERM KILL; do
	spawn bufpool record t "$signal"
	eventually test -e "$signal"
	seq 3 | bufpool pub --lines t
	eventually has_released_all
	kill -s "$signal" "$spawned_pid"
	ends_with $((128 + $(kill -l "$signal"))) "$spawned_pid"
done
assert_equal "$(stat -c %a TERM)" 600
played 0 TERM
assert_equal "$(<played)" "$(seq 3)"
played 1 KILL
assert_equal "$(<played)" "$(seq 3)"
assert_contains "$err" "KILL is cut short"
assert_contains "$err" "played 3 messages before that"

# Through a pipe, and to a subscriber that comes late.
seq 3 | bufpool pub --lines --history 3 kept
bufpool record kept - --replay 3 --count 3 | bufpool play - late --subscribers 1 &
assert_equal "$(bufpool sub late --count 3)" "$(seq 3)"
wait $!

# Too few messages are a failure, but the file is whole. A failure to start leaves the old file.
refuses 1 "timed out after 3 of 4" record kept few --replay 3 --count 4 --timeout 0
refuses 1 "no topic is named 'none'" record none few --existing
played 0 few
assert_equal "$(<played)" "$(seq 3)"
refuses 1 "cannot create no/file" record t no/file
refuses 1 "No space left" record t /dev/full
refuses 1 "cannot open none" play none

# What a durable recorder could not write comes again.
head -c 500000 /dev/urandom >large
bufpool record d first --durable r --count 0
echo small | bufpool pub d - large
(ulimit -f 100 && refuses 1 "File too large" record d first --durable r)
bufpool record d second --durable r --timeout 0
played 1 first
assert_equal "$(<played)" small
played 0 second
assert_same_file played large

# Each part fits the smaller pool, but not all of them: play must not wait for itself.
bufpool sub wide --history 1 --count 0
"$messenger" part @1000000 part @1000000 part @1000000 pub wide
bufpool record wide wide --replay 1 --count 1
expect 1 bufpool run --size 2M --max-order 7 -- bufpool play wide
assert_contains "$err" "cannot allocate 2.9 MiB for a message"
assert_nothing_is_left
