#!/usr/bin/env bash
# Nothing that is installed has a kill point, or the code that arms one.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

cd "$BUFPOOL_BUILDDIR"
shopt -s nullglob
libraries=(client/.libs/libbufpool-client.{so.*.*,a*})
((${#libraries[@]} > 0)) || fail "the library has not been built"

# The section of names, the function, its variable, and one point's name.
for trace in bp_kill_points bp_kill_point_pass BUFPOOL_KILL_AT arena.locked; do
	grep -qF "$trace" tests/kill/mortal-bufpoold || fail "the test build lacks $trace"
	for file in daemon/bufpoold tools/bufpool "${libraries[@]}"; do
		[[ -s $file ]] || fail "$file has not been built"
		! grep -qF "$trace" "$file" || fail "$file has $trace"
	done
done
