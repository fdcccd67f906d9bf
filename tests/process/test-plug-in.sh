#!/usr/bin/env bash
# A plug-in that holds the static library can be closed, and its host can fork.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

static=$BUFPOOL_BUILDDIR/client/.libs/libbufpool-client.a
[[ -e $static && -e ${static%.a}.so ]] || skip "this build has no static library for plug-ins"

cd "$BUFPOOL_SRCDIR"
read -ra libraries < <(pkg-config --libs liburing libprotobuf-c)
cc -shared -fPIC -Iclient/include -o "$tmp/plug-in.so" tests/process/plug-in.c "$static" \
	"${libraries[@]}" -pthread
cc -o "$tmp/host" tests/process/host.c -pthread

start_daemon --size 64M
expect 0 "$tmp/host" unload "$tmp/plug-in.so"
expect 0 timeout 60 "$tmp/host" fork "$tmp/plug-in.so"
expect 0 bufpool check
