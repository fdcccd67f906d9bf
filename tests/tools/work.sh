#!/bin/bash
# work: no job is lost, whatever becomes of the command or of the worker.
# shellcheck disable=SC2016
# shellcheck source=tests/tools/message-lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/message-lib.sh"

start_daemon --size 16M
head -c 3000001 /dev/urandom >large

bufpool send c large /dev/null large large
bufpool work c --count 3 -- cat | cmp - <(cat large large)
expect 0 bufpool work c --timeout 0 -- true # which reads nothing
echo x | bufpool send --header 'a b' c
expect 0 env -u BUFPOOL_SOCKET --ignore-signal=CHLD bufpool work --socket "$tmp/socket" c --hangup -- \
	sh -c 'echo "$BUFPOOL_HEADER,$BUFPOOL_DELIVERIES,$BUFPOOL_SOCKET"'
assert_equal "$out" "a b,1,$tmp/socket"

# The command may change its folder.
echo x | bufpool send c
expect 0 bufpool work --socket socket c --count 1 -- sh -c 'cd / && bufpool ls'

# A job above the limit on files goes back.
bufpool send limited large
(ulimit -f 100 && refuses 1 "File too large" work limited -- true)
bufpool recv limited --count 1 | cmp - large

# A command that cannot be run.
echo job | bufpool send c
refuses 127 "cannot run no-such-command: No such file" work c -- no-such-command
refuses 126 "cannot run ./large: Permission denied" work c -- ./large
assert_figure c '[.depth, .returned]' '[1,0]'
echo '#!/no/such/shell' >script
chmod +x script
refuses 127 "cannot run ./script" work c -- ./script
refuses 1 "sh exited with status 127, on delivery 2" work c --count 1 -- sh -c 'exit 127'
refuses 1 "sh was killed by signal 9, on delivery 3" work c --count 1 -- sh -c 'kill -KILL $$'

# The command goes with its worker, and the job comes back.
for signal in KILL TERM; do
	rm -f child
	spawn bufpool work c -- sh -c 'echo $$ >child; exec sleep 100'
	eventually test -s child
	kill -s "$signal" "$spawned_pid"
	ends_with $((128 + $(kill -l "$signal"))) "$spawned_pid"
	eventually has_ended "$(<child)"
	assert_figure c '[.depth, .jobs]' '[1,0]'
done

# A command that finishes its job in spite of the signal has done it.
spawn bufpool work c -- sh -c 'trap "cat >done; exit 0" TERM; : >ready; while sleep 0.02; do :; done'
eventually test -e ready
kill "$spawned_pid"
ends_with 143 "$spawned_pid"
assert_equal "$(<'done')" job
assert_figure c '[.depth, .jobs]' '[0,0]'

# A job that always fails neither holds up the others nor is tried without a pause.
{ echo bad; seq 20; } | bufpool send --lines c
spawn bufpool work c -- grep -v bad >good 2>work.log
eventually grep -qx 20 good
assert_equal "$(<good)" "$(seq 20)"
start=$SECONDS before=$(wc -l <work.log)
sleep 0.3
tries=$(($(wc -l <work.log) - before))
((tries <= 9 + SECONDS - start)) || fail "$tries tries with no pause"
stop "$spawned_pid"
bufpool recv c --count 1 | grep -qx bad

printf '%s\n' 1 bad 2 | bufpool send --lines --max-deliveries 3 --dead-letter dead c
expect 0 bufpool work c --hangup -- grep -v bad
assert_equal "$out,$(grep -c 'status 1' <<<"$err")" $'1\n2,3'
assert_figure c '[.depth, .dropped, .dead_letter, .max_deliveries]' '[0,1,"dead",3]'
expect 0 bufpool recv dead --timeout 0
assert_equal "$out" bad
refuses 2 "go together" work c --max-deliveries 3 -- true
refuses 2 "must name another channel" work c --max-deliveries 3 --dead-letter c -- true
refuses 2 "expected CHANNEL -- COMMAND" work c

bufpool send pipe large
expect 141 env --default-signal=PIPE bash -o pipefail -c 'bufpool work pipe -- cat | head -c 1'
assert_figure pipe .depth 1

# Workers are killed at random moments, and yet every job is done.
seed=${BUFPOOL_TEST_SEED:-$RANDOM}
echo "seed $seed"
RANDOM=$seed
seq 150 | bufpool send --lines storm
for _ in {1..12}; do
	spawn bufpool work storm -- cat >>results
	sleep "0.0$((RANDOM % 3))$((RANDOM % 10))"
	stop "$spawned_pid"
done
bufpool work storm --timeout 0 -- cat >>results
assert_equal "$(sort -nu results)" "$(seq 150)"
(($(wc -l <results) <= 150 + 12)) || fail "more jobs were repeated than workers killed"
assert_nothing_is_left

# Workers count as clients, and leave the operator's slots alone.
stop_daemon TERM
start_daemon --size 16M --max-clients 1
spawn bufpool work c -- true
eventually has c '.openers | length' 1
refuses 1 "full number of clients" work c -- true
expect 0 bufpool stat
