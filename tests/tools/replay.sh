#!/bin/bash
# Placements against those recorded from Netty, and traces as people write them.
# shellcheck source=tests/tools/lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/lib.sh"

for trace in "$BUFPOOL_SRCDIR"/tests/data/*.trace; do
	geometry=()
	[[ $trace != */small-chunks.trace ]] || geometry=(--page-size 4096 --max-order 6)
	bufpool replay "${geometry[@]}" "$trace" | cmp - "${trace%.trace}.expected"
done

printf 'a 1 100\na 2 8192\nf 1\na 1 16777217\nf 1\na 3 100\n' >clean
expect 0 bufpool replay clean
assert_equal "$out" $'1 2048 0 0 112\n2 2049 - 8192 8192\n1 huge\n3 2048 0 0 112'
clean=$out
printf '\xef\xbb\xbf# note\r\n\r\n  A\t1  100 # why\r\na "2" 8 KiB\rF 1;x\na,1,16777217\nf 1\na 3 100' >messy
expect 0 bufpool replay - <messy
assert_equal "$out" "$clean"

printf 'a 1 3M\na 2 1M\nf 1\nf 2\na 3 1\n' >peak
expect 0 bufpool replay peak
assert_equal "$err" "peak live bytes 4194304, peak committed bytes 16777216, ratio 4.000"
expect 0 bufpool replay peak --policy packed
shows "$out" '2 2432 - 3145728 1048576'
expect 0 bufpool replay --page-size 4K --max-order 0 peak
assert_equal "$out" $'1 huge\n2 huge\n3 1 0 0 16'

# bad_line LINE CAUSE
bad_line() {
	printf 'a 1 16M\n\n%b\n' "$1" >bad
	refuses 1 "bad:3: $2" replay --size 32M bad
}
bad_line 'x 1 2' "expected 'a ID SIZE' or 'f ID', not 'x'"
bad_line '\e[2J' "expected 'a ID SIZE' or 'f ID', not '\\x1b[2J'"
bad_line 'a 2' "the size is missing"
bad_line 'f' "the ID is missing"
bad_line 'f 1 2' "unexpected '2'"
bad_line 'f -1' "the ID '-1' is not a whole number"
bad_line 'f 18446744073709551616' "the ID '18446744073709551616' is not a whole number below 2^64"
bad_line 'a 2 0' "the size must be at least 1 byte"
bad_line 'a 2 -5' "the size '-5' is negative"
bad_line 'a 2 1,024' "the size '1,024' has a comma"
bad_line 'a 2 1 024' "the size '1 024' is not a size"
bad_line 'a 1 1' "ID 1 is still allocated, from line 1"
bad_line 'f 2' "ID 2 is not allocated"
bad_line 'a 2 17M' "no room for 17825792 bytes in a pool of 32 MiB"
bad_line 'a 2 18446744073709551615' "no room"
printf '\xff\xfea\0 \0' >wide
refuses 1 "wide:1: the file is UTF-16" replay wide
refuses 1 "/dev/zero:1: the file is UTF-16 or binary" replay /dev/zero
refuses 1 "cannot open none: No such file" replay none
refuses 1 "cannot read .: Is a directory" replay .
refuses 2 "expected TRACE" replay
refuses 2 "unexpected argument 'peak'" replay clean peak
refuses 2 "--page-size: the page size must be a power of two" replay --page-size 5000 clean
