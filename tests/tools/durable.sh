#!/bin/bash
# sub --durable, and durable subscriptions in stat, leaks and rm.
# shellcheck source=tests/tools/message-lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/message-lib.sh"

start_daemon --size 8M --max-order 7
odd=$'o"\n\e\xff'

# It goes on where it left off, and each subscription has its own place.
bufpool sub t --durable a --capacity 4 --away 1h --count 0
bufpool sub t --durable "$odd" --away 1h --count 0
seq 4 | bufpool pub --lines t
take() {
	bufpool sub t --durable a --away 1h "$@"
}
assert_equal "$(take --count 1),$(take --count 1)" 1,2

# A message that could not be written is not read.
expect_error 1 "No space left" bash -c 'bufpool sub t --durable a >/dev/full'
mkfifo pipe
exec 3<>pipe
exec 4>pipe 3<&- # a pipe with no reader
expect 141 env --default-signal=PIPE bash -c 'bufpool sub t --durable a >&4'
exec 4>&-
assert_equal "$(take --count 1)" 3

# While it is away it has no process, and so stands apart from the subscribers.
assert_figure t '[.state, .subscribers, (.subscriptions | map([.away, .pid, .depth, .blocks]))]' \
	'["unused",[],[[true,null,1,false],[true,null,4,true]]]'
expect 0 bufpool stat
shows "$out" ' +0 +4 +[0-9ms]+ +blocks +durable o"\\x0a\\x1b\\xff, away'
expect 0 metrics
shows "$out" 'bufpool_subscription_depth\{topic="t",subscription="a"} 1'
shows "$out" 'bufpool_subscription_away\{topic="t",subscription="o\\"\\\\x0a\\\\x1b\\\\xff"} 1'
shows "$out" 'bufpool_topic_openers\{topic="t",role="subscriber"} 0'
if have promtool; then
	bufpool stat --prometheus | promtool check metrics
fi
shows "$(bufpool leaks)" ".* topic t"

# It holds publishers back, until it is removed.
refuses 1 "no room came" pub t --timeout 0 /dev/null
bufpool rm --durable "$odd" t
echo 5 | bufpool pub t --timeout 0
refuses 1 "has no subscription named 'b'" rm --durable b t
refuses 1 "no topic is named 'none'" rm --durable a none
refuses 2 "only topics have" rm --channels --durable a t

# One process has it at a time.
spawn bufpool sub t --durable a >got
eventually grep -qx 5 got
assert_figure t '[.subscribers[].durable, .subscriptions[].pid]' "[\"a\",$spawned_pid]"
shows "$(bufpool stat --interval 0)" ".* durable a, $spawned_pid .*"
refuses 1 "another process has the subscription 'a' of 't' open" sub t --durable a
refuses 1 "a process has it open" rm --durable a t
stop "$spawned_pid"

# A subscriber that is killed in the middle of a message gets all of it again.
head -c 1000000 /dev/urandom >large
bufpool sub big --durable b --count 0
bufpool pub big large
exec 3<>pipe
spawn bufpool sub big --durable b >pipe
head -c 1 <&3 >/dev/null
stop "$spawned_pid"
exec 3<&-
bufpool sub big --durable b --count 1 | cmp - large

# Once it has been away for too long, it blocks nobody, and is told what it has missed.
bufpool sub brief --durable c --capacity 2 --away 0 --count 0
seq 5 | bufpool pub --lines brief
assert_figure brief '.subscriptions | map([.depth, .missed, .blocks])' '[[2,3,false]]'
expect 0 bufpool sub brief --durable c --timeout 0
assert_equal "$out,$err" $'4\n5,bufpool sub: missed 3 messages'

refuses 2 "--away is for a --durable" sub t --away 1s
refuses 2 "--durable has at most 63 bytes" sub t --durable "$(printf %064d 0)"
assert_nothing_is_left
