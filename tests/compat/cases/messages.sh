#!/usr/bin/env bash
# Jobs, topics and replies beside statically linked clients of 0.1, and through a downgrade.
export BUFPOOL_TEST_TIMEOUT=${BUFPOOL_TEST_TIMEOUT:-600}
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

# The old tree comes first among the includes, so the new one gives only what that lacks.
for program in channel-peer message-victim; do
	build_old "$tmp/$program" "$BUFPOOL_SRCDIR/tests/compat/old/$program.c" -I"$BUFPOOL_SRCDIR" \
		"$BUFPOOL_OLD/build/tests/.libs/libharness.a" -lcmocka
done

BUFPOOL_TEST_OLD_PEER=$tmp/channel-peer "$BUFPOOL_BUILDDIR/tests/compat/messages"
BUFPOOL_TEST_OLD_VICTIM=$tmp/message-victim \
	"$BUFPOOL_BUILDDIR/tests/message/test-message-crash" '*storm*' | tee "$tmp/out"
grep -E '^[1-9][0-9]* of the victims' "$tmp/out" | sed "s/^/ok: /"
