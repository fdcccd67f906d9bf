# shellcheck shell=bash
# For the scripts of cases/. $BUFPOOL_OLD is the source of an earlier release, with a build in
# build/, and $BUFPOOL_OLD_RELEASE is its number.
# The bridge's helpers bring the harness along.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

read -ra library_dependencies < <(pkg-config --libs liburing libprotobuf-c)

# Release 0.1 has its public headers in client/ itself.
old_includes=(-I"$BUFPOOL_OLD"{,/build,/client,/client/include})
# shellcheck disable=SC2034 # the cases read it
old_harness=("$BUFPOOL_OLD/build/tests/.libs/libharness.a" -lcmocka)

# build_old PROGRAM ARGUMENT...: compiles a program with the old headers and static library.
build_old() {
	cc -O1 -D_GNU_SOURCE -pthread "${old_includes[@]}" -o "$@" \
		"$BUFPOOL_OLD/build/client/.libs/libbufpool-client.a" "${library_dependencies[@]}"
}

# build_new PROGRAM ARGUMENT...: the same with this build's headers and shared library.
build_new() {
	local libraries=$BUFPOOL_BUILDDIR/client/.libs

	cc -O1 -D_GNU_SOURCE -pthread -I"$BUFPOOL_SRCDIR" -I"$BUFPOOL_SRCDIR/client/include" \
		-o "$@" -L"$libraries" -Wl,-rpath,"$libraries" -lbufpool-client
}

# with_old COMMAND...: runs it with the old release's programs, as in "with_old start_daemon".
with_old() {
	local build=$BUFPOOL_OLD/build

	PATH=$build/tools:$build/daemon:$build/bridge:$PATH "$@"
}
