#!/usr/bin/env bash
# The API tests of an earlier release, compiled with its headers, in each pairing of the releases.
export BUFPOOL_TEST_TIMEOUT=${BUFPOOL_TEST_TIMEOUT:-600}
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

old=$BUFPOOL_OLD/build
new=$BUFPOOL_BUILDDIR

# Only the cases that the shim leaves out call these.
internals=(bp_pool_{return_count,new_private} bp_age_{stamp,of_oldest} bp_arena_lock bp_channel_take
	bp_lock_{acquire_slow,wake} bp_shed)

# link_suite NAME INPUT...: links against the old shared library, as a user's program was.
link_suite() {
	local symbol undefined=()
	for symbol in "${internals[@]}"; do undefined+=("-Wl,--defsym=$symbol=0"); done
	cc -D_GNU_SOURCE -pthread "${old_includes[@]}" -o "$tmp/test-$1" \
		"$BUFPOOL_SRCDIR/tests/compat/api-shim.c" "${@:2}" \
		"$old/tests/api/.libs/libsupport.a" "${old_harness[@]}" \
		-Wl,--wrap=_cmocka_run_group_tests "${undefined[@]}" \
		-L"$old/client/.libs" -lbufpool-client
}

# run_pairing LIBRARY_BUILD DAEMON_BUILD DESCRIPTION
run_pairing() {
	local program
	for program in "$tmp"/test-*; do
		LD_LIBRARY_PATH=$1/client/.libs BUFPOOL_BUILDDIR=$2 "$program" 2>&1 |
			tee -a "$tmp/results"
	done
	echo "ok: $(grep -ac '^\[       OK \]' "$tmp/results") cases with $3"
	rm "$tmp/results"
}

for suite in pool bytebuf threads; do
	link_suite "$suite" "$old"/tests/api/test_"$suite"-*.o
done
if [[ $BUFPOOL_OLD_RELEASE != 0.1 ]]; then
	mkdir "$tmp/source"
	cp "$BUFPOOL_OLD"/tests/message/*.c "$tmp/source"
	sed -i -f "$BUFPOOL_SRCDIR/tests/compat/old/public-calls.sed" "$tmp"/source/*.c
	link_suite message "$tmp"/source/*.c
fi
assert_contains "$(LD_LIBRARY_PATH=$new/client/.libs ldd "$tmp/test-pool")" "=> $new/client/.libs/"

run_pairing "$new" "$new" "the new library and the new daemon"
run_pairing "$new" "$old" "the new library and the daemon of $BUFPOOL_OLD_RELEASE"
run_pairing "$old" "$new" "the library of $BUFPOOL_OLD_RELEASE and the new daemon"
