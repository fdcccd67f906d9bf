#!/bin/bash
# send and recv as filters: every byte arrives, and what was not written is not lost.
# shellcheck source=tests/tools/message-lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/message-lib.sh"

start_daemon --size 8M --max-order 7
printf 'one\n\n\0two\r\n\xfflast' >text
: >empty
head -c 3000001 /dev/urandom >large # three chunks

# Files, a pipe, a file that is partly read, and one that misstates its size.
bufpool send c text empty large - /proc/version < <(cat text)
assert_figure c .depth 5
bufpool recv c --count 5 | cmp - <(cat text large text /proc/version)
bufpool send c < <(cat large)
{ head -c 1000 >/dev/null && bufpool send c; } <large
bufpool recv c --timeout 0 | cmp - <(cat large; tail -c +1001 large)

bufpool send --lines c text empty text
assert_figure c .depth 8
expect 0 bufpool recv c --count 2
assert_equal "$(od -An -c out | tr -d ' ')" 'one\n\n'
assert_figure c '[.depth, .jobs, .returned]' '[6,0,0]'
bufpool recv c --timeout 10ms | cmp - <(tail -c +6 text; cat text)
printf 'a\nb\0c' | bufpool send -0 --header $'h\e' c
bufpool recv c --headers --timeout 0 | cmp - <(printf 'h\\x1b\ta\nb\0h\\x1b\tc')

# More lines than the channel holds, and more bytes than the pool: the sender waits.
{ seq 5000; for _ in 1 2 3 4 5; do tr -d '\n' <large; echo; done; } >lines
spawn bufpool send --lines --capacity 4 slow lines 2>send.log
eventually has slow .depth 4
bufpool recv slow --hangup | cmp - lines
ends_with 0 "$spawned_pid"
refuses 1 "the pool had no room within the timeout" send --timeout 50ms full large large large large
bufpool rm --channels full
refuses 1 "send to channel 'slow': no room came" send --lines --timeout 0 slow lines
assert_figure slow .depth 4
refuses 1 "no room came" send --max-bytes 1 --timeout 0 small text text
assert_figure small '[.depth, .max_bytes]' '[1,1]'
bufpool send --max-bytes 0 --timeout 0 small text

# An input at fault sends nothing, and the others still go.
truncate -s 1T huge
refuses 1 "huge is larger than the whole pool (8 MiB)" send c huge text
refuses 1 "/dev/zero is larger than the whole pool" send c /dev/zero
refuses 1 "a line of /dev/zero is larger than the whole pool" send --lines c /dev/zero
refuses 1 "cannot open missing: No such file" send c missing text
refuses 1 "cannot read .: Is a directory" send c .
refuses 1 "cannot read standard input: Bad file" send c <&-
expect_error 1 "timed out after 2 of 3 messages" bufpool recv c --count 3 --timeout 0
assert_same_file out <(cat text text)

# A sender that is killed half-way through a message sends none of it.
mkfifo fifo
spawn bufpool send c fifo
exec 3>fifo
cat large >&3
stop "$spawned_pid"
exec 3>&-
assert_figure c .depth 0

# Output that is closed, full, unread or stuck.
bufpool send c large
expect_error 1 "standard output: Bad file" sh -c 'bufpool recv c >&-'
assert_figure c '[.depth, .returned]' '[1,0]'
expect_error 1 "standard output: No space left" sh -c 'bufpool recv c >/dev/full'
expect 141 env --default-signal=PIPE bash -o pipefail -c 'bufpool recv c | head -c 1'
assert_equal "$err" ""
expect_error 1 "Broken pipe" env --ignore-signal=PIPE bash -o pipefail -c 'bufpool recv c | true'
exec 3<>fifo
for signal in KILL TERM; do
	spawn bufpool recv c >fifo
	eventually has c .jobs 1
	kill -s "$signal" "$spawned_pid"
	ends_with $((128 + $(kill -l "$signal"))) "$spawned_pid"
done
exec 3>&-
assert_figure c '[.depth, .jobs, .returned]' '[1,0,5]'
bufpool recv c --count 1 | cmp - large
expect 141 env --default-signal=PIPE bash -o pipefail -c 'bufpool recv c | true'

# A receiver outlasts its senders, until a signal or the channel's removal.
spawn bufpool recv c >got
for word in a b; do
	echo "$word" | bufpool send c
	eventually grep -q "$word" got
done
kill "$spawned_pid"
ends_with 143 "$spawned_pid"
spawn bufpool recv left --count 1 >/dev/null
refuses 1 "its receivers have all left" send --hangup --lines left lines
expect 0 bufpool recv --existing --hangup c # which joins too late for any message
spawn bufpool recv --temporary gone 2>recv.log
eventually has gone .temporary true
bufpool rm --channels gone
ends_with 1 "$spawned_pid"
assert_contains "$(<recv.log)" "cannot receive from channel 'gone': it has been removed"
expect 0 bufpool recv --temporary --count 0 gone
refuses 1 "no channel is named 'gone'" recv --existing gone

for name in $'-\n\e\xff %s' "$(printf %0255d 0)"; do
	bufpool send -- "$name" text
	bufpool recv --count 1 -- "$name" | cmp - text
done
refuses 1 "a name has 1 to 255 bytes, not 256" send "$(printf %0256d 0)"
refuses 1 "a name has 1 to 255 bytes, not 0" recv ''
refuses 2 "--header has at most 64 bytes, not 65" send --header "$(printf %065d 0)" c
refuses 2 "--capacity is at most 65536" send --capacity 65537 c
refuses 2 "--capacity: '0' is too small" send --capacity 0 c
refuses 2 "is not a whole number" recv c --count many
assert_nothing_is_left
