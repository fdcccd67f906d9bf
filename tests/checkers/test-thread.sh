#!/usr/bin/env bash
# ThreadSanitizer sees the order that the calls give, and still reports true races.
# shellcheck source=tests/checkers/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/checkers/lib.sh"

build_scenarios -fsanitize=thread
expect 0 "$tmp/scenarios" correct
assert_equal "$err" ""

export TSAN_OPTIONS=exitcode=0:suppress_equal_stacks=0:suppress_equal_addresses=0:symbolize=0
run_reporting "$tmp/scenarios" races
run_reporting env BUFPOOL_CHECKERS=off "$tmp/scenarios" unannotated
