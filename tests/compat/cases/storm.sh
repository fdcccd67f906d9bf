#!/usr/bin/env bash
# Both storms of kills, with statically linked clients of an earlier release among the victims.
export BUFPOOL_TEST_TIMEOUT=${BUFPOOL_TEST_TIMEOUT:-600}
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

if [[ $BUFPOOL_OLD_RELEASE == 0.1 ]]; then
	buffer_workload=("$BUFPOOL_OLD"/tests/crash/{actor,improvise}.c)
	message_workload=("${old_harness[@]}")
else
	buffer_workload=("$BUFPOOL_OLD"/tests/crash/{worker,random-calls}.c "-Wl,--wrap=bp_release")
	# The last archive is the static library with its internals in reach, which the workload needs.
	message_workload=("$BUFPOOL_OLD"/tests/message/{crash/driver,numbers}.c
		"${old_harness[@]}" "$BUFPOOL_OLD/build/client/.libs/libinternal.a")
fi
build_old "$tmp/buffer-victim" "$BUFPOOL_SRCDIR/tests/compat/old/storm-victim.c" \
	"${buffer_workload[@]}" "${old_harness[@]}"

# Old victims write into the journal of this build's storm, so they get this build's header for it.
mkdir -p "$tmp/include/tests/message/crash"
cp "$BUFPOOL_SRCDIR/tests/message/crash/journal.h" "$tmp/include/tests/message/crash"
build_old "$tmp/message-victim" -iquote "$tmp/include" \
	"$BUFPOOL_SRCDIR/tests/compat/old/message-victim.c" "${message_workload[@]}"

# storm KIND PROGRAM POLICY
storm() {
	BUFPOOL_TEST_POLICY=$3 BUFPOOL_TEST_OLD_VICTIM=$tmp/$1-victim \
		"$BUFPOOL_BUILDDIR/tests/$2" '*storm_of_kills*' | tee "$tmp/out"
	grep -E '^[1-9][0-9]* of the victims' "$tmp/out" | sed "s/^/ok: $1s, $3: /"
}

storm buffer crash/test-crash buddy
storm buffer crash/test-crash packed
storm message message/test-message-crash buddy
