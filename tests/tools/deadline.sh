#!/bin/bash
# work --deadline: a job that takes too long goes to another worker, and its command ends.
# shellcheck disable=SC2016
# shellcheck source=tests/tools/message-lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/message-lib.sh"

start_daemon --size 8M --max-order 7

# A command that hangs is killed with its children, though they ignore signals. The worker goes on.
printf '%s\n' first second | bufpool send --lines --max-deliveries 1 --dead-letter dead c
expect 1 bufpool work c --deadline 100ms --count 2 -- sh -c 'trap "" TERM; sleep 100 & wait'
assert_equal "$(grep -c 'sh was killed at the deadline, on delivery 1' <<<"$err")" 2
assert_equal "$(bufpool recv dead --count 2 | sort | xargs)" "first second"

# The pipe ends only when the command's child has gone too, which would otherwise take an hour.
echo job | bufpool send c
expect 1 bash -o pipefail -c 'bufpool work c --deadline 300ms --count 1 -- sh -c "sleep 3600 & wait" | cat'

# In time, a deadline changes nothing, and a signal ends the command's children as well. It even
# ends a command that is stopped, as one is that reads from the terminal.
seq 3 | bufpool send --lines c
assert_equal "$(bufpool work c --deadline 1h --count 3 -- cat | xargs)" "1 2 3"
echo job | bufpool send held
spawn bufpool work held --deadline 1h -- sh -c 'sleep 100 & echo $! >child; kill -STOP $$; wait'
eventually test -s child
eventually has held '.openers[0] | [.deadline_ms, .jobs, .job_age_ms > 0]' '[3600000,1,true]'
shows "$(metrics)" "bufpool_worker_job_age_seconds\{.*,pid=\"$spawned_pid\",.*} [0-9]+\.[0-9]{3}"
kill "$spawned_pid"
ends_with 143 "$spawned_pid"
eventually has_ended "$(<child)"
assert_figure held '[.depth, .expired]' '[1,0]'

# A stopped worker loses its job, and shows as late. Its command's success then counts for nothing.
# If the machine is so slow that the command is killed before it stops its worker, it is run again.
hold sender alloc 1 send late
job=${handles[0]}
stop "$holder"
spawn bufpool work late --deadline 300ms -- sh -c 'test "$BUFPOOL_HEADER" || kill -STOP $PPID' 2>late.log
worker=$spawned_pid
eventually grep -q '^State:.*T' "/proc/$worker/status"
eventually has late '[.depth, .jobs, .overdue, .expired > 0]' '[1,0,1,true]'
assert_figure late '.openers | map([.pid, .overdue])' "[[$worker,1]]"
expect 0 bufpool stat --interval 0
shows "$out" ".* late +worker $worker .*"
shows "$out" " +1 overdue, 0 delayed, [0-9]+ expired, 0 abandoned"
expect 0 metrics
shows "$out" 'bufpool_channel_overdue_jobs\{channel="late"} 1'
shows "$out" 'bufpool_channel_expired_total\{channel="late"} [1-9][0-9]*'
shows "$out" "bufpool_worker_overdue_jobs\{.*,pid=\"$worker\",.*} 1"
shows "$(bufpool inspect "$job")" "holder +pid $worker \(.*\), as an overdue job"
expect 0 bufpool work late --count 1 -- sh -c 'test "$BUFPOOL_DELIVERIES" -gt 1'
kill -CONT "$worker"
eventually grep -q "sh exited with status 0, but the deadline had passed" late.log
echo next | bufpool send --header go late
eventually has late '[.depth, .jobs, .overdue, (.openers | length)]' '[0,0,0,1]'
stop "$worker"

refuses 2 "'5' needs a unit" work c --deadline 5 -- true
assert_nothing_is_left
