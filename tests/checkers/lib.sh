# shellcheck shell=bash
# Builds the scenarios against this build's shared library, as a user would against the installed one.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

libraries=$BUFPOOL_BUILDDIR/client/.libs
[[ -e $libraries/libbufpool-client.so ]] || skip "this build has no shared library"
! grep -q '^CFLAGS = .*-fsanitize' "$BUFPOOL_BUILDDIR/Makefile" ||
	skip "the test needs a library that was built without sanitizers"
unset BUFPOOL_CHECKERS

# link_with_library OUTPUT ARGUMENT...
link_with_library() {
	cc -g -pthread -I"$BUFPOOL_SRCDIR" -I"$BUFPOOL_SRCDIR/client/include" -o "$@" \
		-L"$libraries" -Wl,-rpath,"$libraries" -lbufpool-client
}

# build_scenarios [FLAG...]: makes $tmp/scenarios, with the flags on the probe alone.
build_scenarios() {
	link_with_library "$tmp/scenarios" "$@" "$BUFPOOL_SRCDIR/tests/checkers/probe.c" \
		-Wl,--whole-archive "$BUFPOOL_BUILDDIR/tests/checkers/libscenarios.a" \
		-Wl,--no-whole-archive
}

# run_reporting COMMAND...: for a run that provokes reports, which are shown only if it fails.
run_reporting() {
	"$@" 2>"$tmp/reports" || fail "$*"$'\n'"$(tail -n 60 "$tmp/reports")"
}

start_daemon --size 16M --max-order 7 --arenas 1 --decay 1h
