#!/usr/bin/env bash
# What the installed libraries define, and the version that they report.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

cd "$BUFPOOL_BUILDDIR"
shared=client/.libs/libbufpool-client.so
static=client/.libs/libbufpool-client.a
[[ -e $shared ]] || skip "this build has no shared library"

# One function from each part that only the daemon or "bufpool check" runs.
nm --defined-only -j daemon/bufpoold tools/bufpool >"$tmp/programs"
for name in bp_sweep_step bp_decay_run bp_extend bp_audit bp_lease_await_end bp_region_format; do
	grep -qx "$name" "$tmp/programs" || fail "neither the daemon nor the tool has $name"
	for library in "$shared" "$static"; do
		[[ -e $library ]] || continue
		nm --defined-only -j "$library" >"$tmp/library"
		! grep -qx "$name" "$tmp/library" || fail "$library has $name"
	done
done

[[ -e $static ]] || skip "this build has no static library"
nm -D --defined-only -j "$shared" | sed -n 's/@.*//p' | grep -v '^BUFPOOL_' | sort >"$tmp/public"
nm -g --defined-only -j "$static" | grep -v -e ':$' -e '^$' | sort >"$tmp/global"
grep -qx bp_alloc "$tmp/public" || fail "the public calls were not found"
diff "$tmp/public" "$tmp/global" || fail "the shared (<) and static (>) libraries' symbols differ"

# A program may use for itself a name that the library uses inside.
cat >"$tmp/version.c" <<'END'
#include <bufpool.h>
#include <stdio.h>

#if BP_VERSION <= BP_VERSION_NUMBER(0, 1, 999)
#error the version cannot be compared
#endif

int bp_wire_send = 7;

int main(void)
{
	const unsigned v = bp_version();
	bp_pool *pool;

	printf("%s %s %u.%u.%u\n", BP_VERSION_STRING, bp_version_string(), v / 1000000,
	       v / 1000 % 1000, v % 1000);
	return v != BP_VERSION || bp_connect(NULL, &pool) != 0 || bp_wire_send != 7;
}
END
read -ra libraries < <(pkg-config --libs liburing libprotobuf-c)
cc -I"$BUFPOOL_SRCDIR/client/include" -o "$tmp/version" "$tmp/version.c" "$static" \
	"${libraries[@]}" -pthread
version=$(sed -n 's/^PACKAGE_VERSION = //p' Makefile)
expect 0 bufpool run -- "$tmp/version"
assert_equal "$out" "$version $version $version"
