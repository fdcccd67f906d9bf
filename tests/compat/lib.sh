# shellcheck shell=bash
# For the scripts of cases/. $BUFPOOL_OLD is the source of release 0.1, with a build in build/.
# shellcheck source=tests/harness/lib.sh
. "$BUFPOOL_SRCDIR/tests/harness/lib.sh"

read -ra library_dependencies < <(pkg-config --libs liburing libprotobuf-c)

# build_old PROGRAM ARGUMENT...: compiles a program with 0.1's headers and static library.
build_old() {
	cc -O1 -D_GNU_SOURCE -pthread -I"$BUFPOOL_OLD" -I"$BUFPOOL_OLD/client" -o "$@" \
		"$BUFPOOL_OLD/build/client/.libs/libbufpool-client.a" "${library_dependencies[@]}"
}

# build_new PROGRAM ARGUMENT...: the same with this build's headers and shared library.
build_new() {
	local libraries=$BUFPOOL_BUILDDIR/client/.libs

	cc -O1 -D_GNU_SOURCE -pthread -I"$BUFPOOL_SRCDIR" -I"$BUFPOOL_SRCDIR/client/include" \
		-o "$@" -L"$libraries" -Wl,-rpath,"$libraries" -lbufpool-client
}

# with_old COMMAND...: runs it with 0.1's bufpool and bufpoold, as in "with_old start_daemon".
with_old() {
	PATH=$BUFPOOL_OLD/build/tools:$BUFPOOL_OLD/build/daemon:$PATH "$@"
}
