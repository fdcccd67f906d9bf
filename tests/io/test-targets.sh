#!/bin/bash
# cp and get lose nothing of a target that is open, shared or direct, and keep a source's holes.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

start_daemon --size 8M --max-order 8
cd "$tmp"
head -c 2M /dev/urandom >data
echo word | bufpool put word
bufpool put bytes data

# Writers that share one redirection.
for _ in 1 2 3; do
	{
		bufpool get bytes &
		first=$!
		bufpool cp data - &
		bufpool get bytes
		wait "$first"
		wait $!
	} >shared
	assert_equal "$(stat -c %s shared)" $((3 * 2 << 20))
done

# dd leaves O_DIRECT set on the descriptors that it inherits.
if dd if=data of=direct oflag=direct bs=1M status=none 2>/dev/null; then
	{
		dd iflag=direct oflag=direct count=0 status=none
		bufpool cp - -
		bufpool get bytes
	} <data >direct
	cat data data | cmp - direct
else
	echo "skipped O_DIRECT: the file system of $tmp lacks it"
fi

# A log behind any name of its descriptor is continued, and stays the log.
ln -s /dev/fd/5 relay
ln -s relay link
for name in /dev/stderr /dev/fd/2 /proc/self/fd/2 log; do
	{
		echo before >&2
		bufpool get word "$name"
		echo after >&2
	} 2>log
	assert_equal "$(<log)" $'before\nword\nafter'
done
for name in /dev/fd/5 /proc/thread-self/fd/5 "/proc/$$/fd/5" link; do
	{
		echo before >&5
		bufpool get word "$name"
		echo after >&5
	} 5>log
	assert_equal "$(<log)" $'before\nword\nafter'
done
exec 5>>log
(bufpool get word "/proc/$$/fd/5" 5>&-)
echo last >&5
exec 5>&-
assert_equal "$(<log)" $'before\nword\nafter\nword\nlast'

# A file that is merely held open, as for a lock, is still replaced.
# shellcheck disable=SC2094
bufpool get word log 5>>log
assert_equal "$(<log)" word
expect_error 1 "cannot create /dev/stdin: Bad file descriptor" bufpool get bytes /dev/stdin <log
assert_equal "$(<log)" word
expect 1 bash -c 'bufpool get word /dev/stdout >&-'

# A number that the caller did not open may be one of the tool's own, such as the pool's.
for fd in 3 4 5 6; do
	expect 1 bash -c "bufpool get word /dev/fd/$fd 3>&- 4>&- 5>&- 6>&-"
done

# sparse SIZE OFFSET...: makes a file with 300,000 bytes of data at each offset, in KiB.
sparse() {
	local offset
	rm -f sparse
	for offset in "${@:2}"; do
		dd if=data of=sparse bs=300000 count=1 seek="${offset}K" oflag=seek_bytes \
			conv=notrunc status=none
	done
	truncate -s "$1" sparse
}

for layout in '5M' '5M 0' '5M 1001 3000' '3272001 0 3000' '1024G 4 8388608'; do
	read -ra words <<<"$layout"
	sparse "${words[@]}"
	bufpool cp sparse copy
	assert_equal "$(stat -c %s copy)" "$(stat -c %s sparse)"
	(($(stat -c %b copy) <= $(stat -c %b sparse) + 64)) || fail "the holes of $layout were filled"
	cmp -n 6M sparse copy
done
cmp -i 8G -n 1M sparse copy

# From where standard input stands, and into a pipe, which takes the zeros.
sparse 5M 1001 3000
{
	dd bs=1000 skip=1 count=0 status=none
	bufpool cp - copy
	assert_equal "$(wc -c)" 0
} <sparse
cmp -i 1000:0 sparse copy
bufpool cp sparse - | cmp - sparse
sparse 5M
expect_error 1 "cannot write copy: File too large" bash -c 'ulimit -f 1024; bufpool cp sparse copy'
expect 0 bufpool check
