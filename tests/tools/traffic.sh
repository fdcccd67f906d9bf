#!/bin/bash
# What stat, top, inspect and leaks show of channels and topics whose state is known.
# shellcheck source=tests/tools/message-lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/message-lib.sh"

start_daemon --size 32M
head -c 8192 /dev/zero >page
odd=$'o"\n\e\xff'

# One job is in a worker's hand, and two wait.
hold first alloc 8192 send work send work send work
job=${handles[0]}
stop "$holder"
spawn bufpool work work -- sleep 100
worker=$spawned_pid

# One subscriber has stopped and blocks the publisher; another has stopped and misses messages.
spawn bufpool sub frames --capacity 4 >/dev/null
stuck=$spawned_pid
eventually has frames '.subscribers | length' 1
spawn bufpool sub frames --newest >/dev/null 2>&1
lossy=$spawned_pid
eventually has frames '.subscribers | length' 2
kill -STOP "$stuck" "$lossy"
spawn bufpool pub frames page page page page page
publisher=$spawned_pid

bufpool send left page page
bufpool pub --history 1 -- "$odd" page
eventually has work '.oldest_job_age_ms > 0' true
eventually has frames .depth 4
eventually has frames '.oldest_age_ms > 0' true

assert_figure work '[.depth, .bytes, .sent, .received, .state, .sent_per_s]' '[2,16384,3,1,null,null]'
assert_figure work '.openers | map([.role, .pid, .messages, .jobs])' "[[\"worker\",$worker,1,1]]"
assert_figure frames '[.bytes, .sent, .received, .dropped, .state]' '[32768,4,0,3,"full"]'
assert_figure frames '.subscribers | map([.pid, .overflow, .depth, .missed, .blocks])' \
	"[[$stuck,\"lossless\",4,0,true],[$lossy,\"newest\",1,3,false]]"
assert_figure frames '.publishers | map([.pid, .messages])' "[[$publisher,4]]"

age='[0-9ms]+'
rows=(
	" +0 +0 +4 +32 KiB +$age +3 full +topic frames"
	" +0 +4 +$age +blocks +subscriber $stuck .*"
	" +0 +1 +$age +3 lossy +subscriber $lossy .*"
	" +0 +0 +2 +16 KiB +$age +1 +0 +channel work"
	" +0 +$age +1 +worker $worker .*"
)
expect 0 bufpool stat --interval 10ms
for row in "${rows[@]}" " +4 +4 +32 KiB  frames" ".* unused channel left" '.* topic o"\\x0a\\x1b\\xff'; do
	shows "$out" "$row"
done

expect 0 metrics
for line in 'topics 2' 'channel_jobs\{channel="work"} 1' 'channel_sent_total\{channel="work"} 3' \
	'channel_openers\{channel="left",role="worker"} 0' 'topic_dropped_total\{topic="frames"} 3' \
	'topic_oldest_age_seconds\{topic="frames"} [0-9]+\.[0-9]{3}' \
	"subscriber_depth\{topic=\"frames\",role=\"subscriber\",endpoint=\"[0-9]+\",pid=\"$stuck\",.*} 4" \
	'topic_depth\{topic="o\\"\\\\x0a\\\\x1b\\\\xff"} 1'; do
	shows "$out" "bufpool_$line"
done
shows "$out" '# TYPE bufpool_topic_sent_total counter'
assert_equal "$(grep -v '^#' <<<"$out" | sed 's/ [0-9.]*$//' | sort | uniq -d)" ""
if have promtool; then
	bufpool stat --prometheus | promtool check metrics
fi

expect 0 bufpool leaks --json
json_is '.abandoned | map([.kind, .buffers, .bytes])' '[["channel",2,16384],["topic",1,8192]]'
expect 0 bufpool leaks
shows "$out" " +2 +16 KiB +$age  channel left"
expect 0 bufpool leaks --older-than 1h --json
json_is .abandoned '[]'

if have tmux; then
	on_screen() {
		out=$(terminal capture-pane -p)
		grep -Eq -- "$1" <<<"$out"
	}
	spawn tmux -u -S "$tmp/tmux" -f /dev/null -D
	eventually terminal start-server 2>/dev/null
	terminal new-session -d -x 80 -y 24 bufpool top --interval 50ms
	eventually on_screen "${rows[1]}"
	terminal send-keys m
	for row in "${rows[@]}"; do
		eventually on_screen "$row"
	done
	for size in "1 1" "30 7" "30 8" "80 24"; do
		terminal resize-window -x "${size% *}" -y "${size#* }"
	done
	eventually on_screen "unused channel left"
	terminal send-keys q
fi

expect 0 bufpool inspect "$job"
shows "$out" "holder +pid $worker \(.*\), as a job of channel work"
stop "$worker"
expect 0 bufpool inspect "$job"
shows "$out" "holder +channel work, as a job that has come back"
hold second alloc 100 publish news
expect 0 bufpool inspect "${handles[0]}"
shows "$out" "holder +topic news"

# Rates, of a channel that nobody reads.
spawn bash -c 'while echo; do sleep 0.01; done | bufpool send --lines --capacity 60000 ticks' 2>ticks.log
eventually has ticks .state '"unread"'
ticks() {
	bufpool stat --json --interval 100ms | jq -e '.channels[] | select(.name == "ticks") |
		.sent_per_s > 5 and .sent_per_s < 150 and .received_per_s == 0 and
		.openers[0].messages_per_s > 5' >/dev/null
}
eventually ticks
bufpool rm --channels ticks
refuses 2 "takes no --interval" stat --prometheus --interval 1s
