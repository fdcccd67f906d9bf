# shellcheck shell=bash
# What the tests of the commands share, on top of the harness. They run inside $tmp.
# shellcheck source=tests/harness/lib.sh
. "$BUFPOOL_SRCDIR/tests/harness/lib.sh"

unset BUFPOOL_LEAKS
cd "$tmp"

# have PROGRAM: whether it is installed; if not, says that its checks are skipped.
have() {
	command -v "$1" >/dev/null || {
		echo "skipped the checks that need $1, which is not installed"
		return 1
	}
}

# shows TEXT PATTERN: some whole line matches the extended regular expression.
shows() {
	grep -Eqx -- "$2" <<<"$1" || fail "no line matches '$2' in: $1"
}

# refuses STATUS CAUSE ARGUMENT...: bufpool fails with one line that names the cause.
refuses() {
	expect_error "$1" "$2" bufpool "${@:3}"
}

stop() {
	kill -KILL "$1" 2>/dev/null || true
	wait "$1" 2>/dev/null || true
}

# hold COMMAND-NAME [VERB OPERAND]...: starts a client; sets $holder and the array $handles.
hold() {
	local line
	mkfifo "$tmp/pipe"
	(exec -a "$1" "$BUFPOOL_BUILDDIR/tests/tools/holder" "${@:2}") >"$tmp/pipe" &
	# shellcheck disable=SC2034
	holder=$!
	handles=()
	while read -r line && [[ $line == 0x* ]]; do
		handles+=("$line")
	done <"$tmp/pipe"
	rm "$tmp/pipe"
	assert_equal "$line" ready
}

terminal() {
	tmux -N -u -S "$tmp/tmux" "$@"
}

# The metrics without the pool's label, which differs for each test.
metrics() {
	bufpool stat --prometheus | sed -E 's/\{pool="[^"]*"\}//; s/,pool="[^"]*"\}/}/'
}

# json_is FILTER EXPECTED: applies jq to $out.
json_is() {
	assert_equal "$(jq -c "$1" <<<"$out")" "$2"
}

# completes WORD...: what bash would offer for the last word of "bufpool WORD...".
completes() {
	# shellcheck source=tools/cli/completion.bash
	source "$BUFPOOL_SRCDIR/tools/cli/completion.bash"
	COMP_WORDS=(bufpool "$@")
	COMP_CWORD=$#
	_bufpool
	echo "${COMPREPLY[*]}"
}
