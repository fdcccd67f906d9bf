# shellcheck shell=bash
# The basics of a shell test. Source it first:
#
#   . "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"
#
# It gives the test a private folder, $tmp, with $BUFPOOL_SOCKET inside it, and puts this build's
# bufpool and bufpoold first on the PATH. Whatever spawn and start_daemon started dies with the
# test. A test that runs for $BUFPOOL_TEST_TIMEOUT seconds (120; 0 for no limit) is ended.
set -euo pipefail

# timeout(1) puts the test in a process group of its own, and signals all of that group.
if [[ ${BUFPOOL_TEST_WATCHED:-} != "$0" ]]; then
	BUFPOOL_TEST_WATCHED=$0 exec timeout --verbose --kill-after=10 \
		"${BUFPOOL_TEST_TIMEOUT:-120}" bash "$0" "$@" </dev/null
fi

BUFPOOL_SRCDIR=${BUFPOOL_SRCDIR:-$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)}
BUFPOOL_BUILDDIR=${BUFPOOL_BUILDDIR:-$BUFPOOL_SRCDIR/build}
tmp=$(mktemp -d -t bufpool-test.XXXXXX)
export BUFPOOL_SRCDIR BUFPOOL_BUILDDIR
export BUFPOOL_SOCKET=$tmp/socket
export PATH=$BUFPOOL_BUILDDIR/tools:$BUFPOOL_BUILDDIR/daemon:$PATH
unset NOTIFY_SOCKET

daemon_log=$tmp/daemon.log
daemon_pid=
spawned_pid=
out=
err=

fail() {
	printf 'FAIL: %s: line %s: %s\n' "${0##*/}" "${BASH_LINENO[-2]}" "$*" >&2
	exit 1
}

skip() {
	printf 'SKIP: %s\n' "$*" >&2
	exit 77
}

# has_sanitizer_report FILE...: shows the files that hold a report, and succeeds if there are any.
has_sanitizer_report() {
	local file found=1
	for file; do
		if grep -qsE 'Sanitizer: |: runtime error: ' "$file"; then
			cat "$file" >&2
			found=0
		fi
	done
	return "$found"
}

# spawn COMMAND...: starts a program in the background, and leaves its id in $spawned_pid.
# Send its standard error to a file $tmp/*.log to have that searched for sanitizer reports.
spawn() {
	setpriv --pdeathsig KILL "$@" <&0 &
	spawned_pid=$!
}

# eventually COMMAND...: waits a generous time for the command to succeed.
eventually() {
	local deadline=$((SECONDS + 30))
	until "$@"; do
		((SECONDS < deadline)) || fail "never came true: $*"
		sleep 0.02
	done
}

daemon_answers() {
	kill -0 "$daemon_pid" 2>/dev/null || fail "the daemon ended at its start"
	bufpool stat >/dev/null 2>&1
}

# start_daemon [OPTION...]: serves $BUFPOOL_SOCKET, under $BUFPOOL_TEST_POLICY unless told another.
start_daemon() {
	spawn bufpoold --socket "$BUFPOOL_SOCKET" \
		${BUFPOOL_TEST_POLICY:+--policy "$BUFPOOL_TEST_POLICY"} "$@" >>"$daemon_log" 2>&1
	daemon_pid=$spawned_pid
	eventually daemon_answers
}

# stop_daemon [SIGNAL]: after TERM, the default, it must exit with 0.
stop_daemon() {
	local signal=${1:-TERM} pid=$daemon_pid status=0
	daemon_pid=
	# In this order: a later SIGCONT could undo the stop that LeakSanitizer waits for.
	[[ $signal == KILL ]] || kill -s CONT "$pid" 2>/dev/null || true
	kill -s "$signal" "$pid" 2>/dev/null || fail "the daemon had ended by itself"
	wait "$pid" 2>/dev/null || status=$?
	[[ $signal != TERM || $status == 0 ]] || fail "the daemon exited with $status"
}

# expect STATUS COMMAND...: asserts the exit status. Leaves standard output in $out and $tmp/out,
# and standard error in $err and $tmp/err.
expect() {
	local wanted=$1 status=0
	shift
	"$@" >"$tmp/out" 2>"$tmp/err" || status=$?
	out=$(tr -d '\0' <"$tmp/out")
	err=$(tr -d '\0' <"$tmp/err")
	if has_sanitizer_report "$tmp/err"; then
		fail "a sanitizer reported an error in: $*"
	fi
	[[ $status == "$wanted" ]] || fail "status $status, not $wanted, from: $*"$'\n'"$out$err"
}

# expect_error STATUS TEXT COMMAND...: as expect, with one line on standard error that holds TEXT.
expect_error() {
	expect "$1" "${@:3}"
	assert_contains "$err" "$2"
	[[ $err != *$'\n'* ]] || fail "more than one line from: ${*:3}"$'\n'"$err"
}

# on_terminal COLUMNS COMMAND...
on_terminal() {
	script --quiet --return --command "stty cols $1; ${*:2}" /dev/null </dev/null
}

# assert_equal ACTUAL WANTED
assert_equal() {
	[[ $1 == "$2" ]] || fail "got '$1', not '$2'"
}

# assert_contains TEXT PART
assert_contains() {
	[[ $1 == *"$2"* ]] || fail "no '$2' in: $1"
}

# assert_same_file FILE FILE
assert_same_file() {
	cmp -- "$1" "$2" >&2 || fail "$1 and $2 differ"
}

clean_up() {
	local status=$? pid
	trap - EXIT
	set +e
	# An orderly stop lets LeakSanitizer look at the daemon.
	if [[ $status == 0 && -n $daemon_pid ]]; then
		kill -s CONT "$daemon_pid" 2>/dev/null && kill "$daemon_pid" 2>/dev/null
		wait "$daemon_pid" || {
			status=1
			echo "FAIL: the daemon did not exit with 0" >&2
		}
	fi
	for pid in $(jobs -p); do
		kill -s KILL "$pid"
		wait "$pid"
	done 2>/dev/null
	if has_sanitizer_report "$tmp"/*.log; then
		status=1
	elif [[ $status != 0 && $status != 77 && -s $daemon_log ]]; then
		tail -n 50 "$daemon_log" >&2
	fi
	rm -rf -- "$tmp"
	exit "$status"
}

trap clean_up EXIT
trap 'exit 1' HUP INT TERM
