# shellcheck shell=bash
# What the shell tests share: a private folder and socket, assertions, and processes that end with
# the test.
set -euo pipefail

bufpool=$BUFPOOL_BUILDDIR/tools/bufpool
policy=${BUFPOOL_TEST_POLICY:-buddy}
work=$(mktemp -d /tmp/bufpool-test.XXXXXX)
export BUFPOOL_SOCKET=$work/socket
unset BUFPOOL_LEAKS
cd "$work"

clean_up() {
	local pid
	for pid in $(jobs -p); do
		stop "$pid"
	done
	rm -rf "$work"
}
trap clean_up EXIT

fail() {
	echo "FAIL at line ${BASH_LINENO[-2]}: $*" >&2
	exit 1
}

# have PROGRAM: whether it is installed; if not, says that its checks are skipped.
have() {
	command -v "$1" >/dev/null || {
		echo "skipped the checks that need $1, which is not installed"
		return 1
	}
}

same() {
	[[ $1 == "$2" ]] || fail "got '$1', expected '$2'"
}

has() {
	[[ $1 == *"$2"* ]] || fail "'$2' is missing from: $1"
}

# shows TEXT PATTERN: some whole line matches the extended regular expression.
shows() {
	grep -Eqx -- "$2" <<<"$1" || fail "no line matches '$2' in: $1"
}

# exits STATUS COMMAND...: leaves what it printed in $out and $err.
exits() {
	local expected=$1 status=0
	shift
	out=$("$@" 2>"$work/stderr") || status=$?
	err=$(<"$work/stderr")
	[[ $status == "$expected" ]] || fail "$* gave $status, not $expected: $out $err"
}

# refuses STATUS CAUSE ARGUMENT...: bufpool fails with one line that names the cause.
refuses() {
	exits "$1" "$bufpool" "${@:3}"
	has "$err" "$2"
	[[ $err != *$'\n'* ]] || fail "more than one line: $err"
}

eventually() {
	local deadline=$((SECONDS + 60))
	until "$@"; do
		((SECONDS < deadline)) || fail "never true: $*"
		sleep 0.01
	done
}

stop() {
	kill -KILL "$1" 2>/dev/null || true
	wait "$1" 2>/dev/null || true
}

answers() {
	[[ -S $BUFPOOL_SOCKET ]] && "$bufpool" ls >/dev/null 2>&1
}

# start_daemon OPTION...: sets $daemon. Nothing decays, so that the figures hold still.
start_daemon() {
	"$BUFPOOL_BUILDDIR/daemon/bufpoold" --policy "$policy" --decay 1h "$@" 2>>"$work/log" &
	# shellcheck disable=SC2034
	daemon=$!
	eventually answers
}

# hold COMMAND-NAME [VERB OPERAND]...: starts a client; sets $holder and the array $handles.
hold() {
	local line
	mkfifo "$work/pipe"
	(exec -a "$1" "$BUFPOOL_BUILDDIR/tests/tools/holder" "${@:2}") >"$work/pipe" &
	# shellcheck disable=SC2034
	holder=$!
	handles=()
	while read -r line && [[ $line == 0x* ]]; do
		handles+=("$line")
	done <"$work/pipe"
	rm "$work/pipe"
	same "$line" ready
}

# json_is FILTER EXPECTED: applies jq to $out.
json_is() {
	same "$(jq -c "$1" <<<"$out")" "$2"
}
