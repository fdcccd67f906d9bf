#!/usr/bin/env bash
# The storm of kills, with statically linked clients of 0.1 among the victims.
export BUFPOOL_TEST_TIMEOUT=${BUFPOOL_TEST_TIMEOUT:-600}
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

build_old "$tmp/victim" "$BUFPOOL_SRCDIR/tests/compat/old/storm-victim.c" \
	"$BUFPOOL_OLD"/tests/crash/{actor,improvise}.c "$BUFPOOL_OLD/build/tests/.libs/libharness.a" \
	-lcmocka

for policy in buddy packed; do
	BUFPOOL_TEST_POLICY=$policy BUFPOOL_TEST_OLD_VICTIM=$tmp/victim \
		"$BUFPOOL_BUILDDIR/tests/crash/test-crash" '*storm_of_kills*' | tee "$tmp/out"
	grep -E '^[1-9][0-9]* of the victims' "$tmp/out" | sed "s/^/ok: $policy: /"
done
