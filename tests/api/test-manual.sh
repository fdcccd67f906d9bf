#!/usr/bin/env bash
# Every public call has a man page, and the manual's examples compile as C11 and as C++.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

cd "$BUFPOOL_SRCDIR"

# The preprocessor spells out the calls that macros define. Private ones end in an underscore.
cc -E -P -Iclient/include client/include/bufpool.h | grep -oE '\bbp_[a-z0-9_]*[a-z0-9]\(' | tr -d '(' |
	grep -v '_fn$' | sort -u >"$tmp/calls"
sed -sn '/^\.SH NAME/,/ \\- /p' man/*.3 | sed 's/ \\- .*//' | grep -oE 'bp_[a-z0-9_]+' |
	sort >"$tmp/documented"
grep -qx bp_bytebuf_read_u32be "$tmp/calls" || fail "the headers' calls were not found"
diff "$tmp/calls" "$tmp/documented" || fail "the calls (<) and the man pages (>) differ"

flags=(-Wall -Wextra -Wconversion -pedantic -Werror -fsyntax-only -Iclient/include)
for page in docs/api.md docs/bytebuf.md; do
	awk '/^```/ { if (on) exit; on = $0 == "```c"; next } on' "$page" >"$tmp/example.c"
	grep -q '^int main' "$tmp/example.c" || fail "$page has no example"
	cc -std=c11 "${flags[@]}" "$tmp/example.c"
	if command -v c++ >/dev/null; then
		c++ -std=c++11 -x c++ "${flags[@]}" "$tmp/example.c"
	else
		echo "skipped: $page as C++, for want of a compiler"
	fi
done
