#!/usr/bin/env bash
# memcheck reports every forbidden access and nothing else, and leaves the region's holes alone.
# shellcheck source=tests/checkers/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/checkers/lib.sh"

command -v valgrind >/dev/null || skip "valgrind is not installed"
# Reading debugging information takes most of a short run.
export VALGRIND_OPTS="-q --read-inline-info=no --leak-check=full"

build_scenarios -O0
expect 0 valgrind --error-exitcode=1 "$tmp/scenarios" correct
assert_equal "$err" ""
run_reporting valgrind "$tmp/scenarios" faults

# The search for leaks runs while the region is still mapped.
link_with_library "$tmp/leaves" "$BUFPOOL_SRCDIR/tests/checkers/leaves-open.c"
expect 0 valgrind --error-exitcode=1 "$tmp/leaves"
assert_equal "$err" ""
resident=0
for descriptor in /proc/"$daemon_pid"/fd/*; do
	[[ $(readlink "$descriptor") == /memfd:* ]] || continue
	bytes=$(($(stat -L -c '%b * %B' "$descriptor")))
	((bytes <= resident)) || resident=$bytes
done
((resident > 0 && resident < 32 << 20)) || fail "a pool of 16 MiB takes $resident bytes"

# Following an mprotect() of the default pool takes minutes, and would run into the time limit.
stop_daemon TERM
start_daemon
expect 0 timeout 30 valgrind --error-exitcode=1 "$tmp/leaves"

# This region is larger than any gap that valgrind has to give.
stop_daemon TERM
start_daemon --size 8G
expect 0 valgrind --error-exitcode=1 "$tmp/leaves"
