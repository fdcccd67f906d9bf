#!/usr/bin/env bash
# The API tests of release 0.1, compiled by 0.1's own build, in each pairing of the two releases.
export BUFPOOL_TEST_TIMEOUT=${BUFPOOL_TEST_TIMEOUT:-600}
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

old=$BUFPOOL_OLD/build
new=$BUFPOOL_BUILDDIR

# run_suite LIBRARY_BUILD DAEMON_BUILD PROGRAM
run_suite() {
	LD_LIBRARY_PATH=$1/client/.libs BUFPOOL_BUILDDIR=$2 "$3" 2>&1 | tee -a "$tmp/results"
}

# report PAIRING
report() {
	echo "ok: $(grep -ac '^\[       OK \]' "$tmp/results") cases with $1"
	rm "$tmp/results"
}

# Linked against 0.1's shared library, as a user's program was. Only the cases that the shim leaves
# out call the two internals that are defined away here.
for suite in pool bytebuf threads; do
	cc -D_GNU_SOURCE -pthread -I"$BUFPOOL_OLD/client" -o "$tmp/test-$suite" \
		"$BUFPOOL_SRCDIR/tests/compat/api-shim.c" "$old"/tests/api/test_"$suite"-*.o \
		"$old/tests/api/.libs/libsupport.a" "$old/tests/.libs/libharness.a" \
		-Wl,--wrap=_cmocka_run_group_tests \
		-Wl,--defsym=bp_pool_return_count=0,--defsym=bp_pool_new_private=0 \
		-L"$old/client/.libs" -lbufpool-client -lcmocka
done
assert_contains "$(LD_LIBRARY_PATH=$new/client/.libs ldd "$tmp/test-pool")" "=> $new/client/.libs/"

for suite in pool bytebuf threads; do run_suite "$new" "$new" "$tmp/test-$suite"; done
report "the new library and the new daemon"
for suite in pool bytebuf threads; do run_suite "$new" "$old" "$tmp/test-$suite"; done
report "the new library and the daemon of 0.1"
for suite in pool bytebuf threads; do run_suite "$old" "$new" "$tmp/test-$suite"; done
report "the library of 0.1 and the new daemon"
