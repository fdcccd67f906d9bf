#!/usr/bin/env bash
# AddressSanitizer reports every forbidden access to a pool's buffers, and nothing else.
# shellcheck source=tests/checkers/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/checkers/lib.sh"

build_scenarios -fsanitize=address -fsanitize-recover=address
expect 0 "$tmp/scenarios" correct
assert_equal "$err" ""

export ASAN_OPTIONS=halt_on_error=0:suppress_equal_pcs=0:symbolize=0
run_reporting "$tmp/scenarios" faults
expect_error 1 "was not reported" env BUFPOOL_CHECKERS=off "$tmp/scenarios" faults
expect_error 1 "got -22" env BUFPOOL_CHECKERS=perhaps "$tmp/scenarios" correct
