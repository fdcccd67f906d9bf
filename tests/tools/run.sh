#!/bin/bash
# bufpool run: statuses, signals, and that nothing is left however it ends.
# shellcheck source=tests/tools/lib.sh disable=SC2016
source "$BUFPOOL_SRCDIR/tests/tools/lib.sh"

mkdir runs
export TMPDIR=$tmp/runs
policy=${BUFPOOL_TEST_POLICY:-buddy}
run=(bufpool run --policy "$policy" --size 32M)

no_files() {
	[[ -z $(ls -A runs) ]]
}

# Where nobody reaps orphans, they stay as zombies.
ended() {
	local state
	state=$(ps -o state= -p "$1") || return 0
	[[ $state != *[!Z$'\n']* ]]
}

# Sets $runner, and $family to the ids of it, its command, its supervisor and its daemon.
start_waiting() {
	rm -f started
	setsid "${run[@]}" -- bash -c "$1; touch started; while :; do read -rt 0.05 <>idle; done" &
	runner=$!
	eventually test -e started
	family=$runner,$(pgrep -d, -P "$runner")
	family+=,$(pgrep -d, -x -P "$family" bufpoold)
	shows "$family" '([0-9]+,){3}[0-9]+'
}
mkfifo idle

expect 0 "${run[@]}" -- bufpool stat
shows "$out" "size +32 MiB  policy $policy,.*"
assert_equal "$err" ""
expect 7 "${run[@]}" sh -c 'cat; stat -c %a "${BUFPOOL_SOCKET%/*}"; exit 7' <<<input
assert_equal "$out" $'input\n700'
expect 137 "${run[@]}" -- sh -c 'kill -KILL $$'
refuses 127 "cannot run ./none: No such file" run -- ./none
refuses 126 "cannot run ./idle: Permission denied" run -- ./idle
refuses 1 "$tmp/none/pool" run --backing-file "$tmp/none/pool" -- touch ran
[[ ! -e ran ]] || fail "the command ran without a pool"

printf 'size = 48M\nsocket = %s/ignored\n' "$tmp" >pool.conf
refuses 2 "not a pipe" run --config <(echo "quota = 1M") -- true
refuses 2 "standard input" run --config /dev/stdin -- true <pool.conf
expect 0 bufpool run --config pool.conf -- "${run[@]}" -- bufpool stat
shows "$out" "size +32 MiB .*"
expect 0 bufpool --socket "$tmp/named" run --config pool.conf -- bufpool doctor
shows "$out" "ok +socket +$tmp/named, mode 0600"
assert_contains "$out" "of 48 MiB committed"
expect 0 "${run[@]}" --socket named -- env -C / bufpool check
deep=$(printf %0110d 0)
mkdir "$deep"
expect 0 env -C "$deep" "${run[@]}" --socket named -- bufpool check
[[ ! -e named && ! -e ignored ]] || fail "a socket is left"
TMPDIR=$tmp/$(printf %0100d 0) expect 0 "${run[@]}" -- bufpool ls

mkdir bin
cp "$BUFPOOL_BUILDDIR/tools/bufpool" bin/
expect 1 env PATH="$tmp/none" bin/bufpool run -- /bin/true
assert_contains "$err" "cannot run bufpoold"
expect 0 bin/bufpool run -- /bin/true
ln -s "$BUFPOOL_BUILDDIR/daemon/bufpoold" bin/
expect 0 env PATH="$tmp/none" bin/bufpool run -- /bin/true
no_files || fail "a folder is left"

# The pool still works while the command handles the signal, even one sent to the whole group.
for group in "" -; do
	start_waiting "trap 'bufpool ls && exit 42' TERM"
	kill -TERM -- "$group$runner"
	status=0
	wait "$runner" || status=$?
	assert_equal "$status" 42
	ended "$family" || fail "a process is left"
	no_files || fail "a folder is left"
done

for group in "" -; do
	start_waiting true
	kill -KILL -- "$group$runner"
	stop "$runner"
	eventually ended "$family"
	no_files || fail "a folder is left"
done

start_waiting true 2>log
kill -KILL "${family##*,}"
eventually grep -q "the daemon has ended: Killed" log
kill -TERM "$runner"
status=0
wait "$runner" || status=$?
assert_equal "$status" 143
no_files || fail "a folder is left"
