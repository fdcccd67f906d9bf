#!/bin/bash
# The three-process demo.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

pipeline=$BUFPOOL_BUILDDIR/examples/pipeline
sizes=(0 1 4097 20000001)
start_daemon --size 16M --socket-mode 666
mkdir -m 777 "$tmp/files"
cd "$tmp/files"
for bytes in "${sizes[@]}"; do
	head -c "$bytes" /dev/urandom >"./$bytes"
done

# copy_all COMMAND...: leaves the report on the largest file in $out.
copy_all() {
	local bytes
	for bytes in "${sizes[@]}"; do
		rm -f copy
		expect 0 "$@" "$bytes" copy
		assert_same_file "$bytes" copy
		assert_contains "$out" "copied $bytes bytes"
		assert_contains "$out" "the copy is intact"
		assert_contains "$out" "0 buffers live"
	done
}

assert_fixed() {
	if [[ $out == *forbidden* ]]; then
		echo "skipped the check for fixed buffers: this host forbids io_uring"
	else
		assert_contains "$out" "reader: io_uring with fixed buffers"
		assert_contains "$out" "writer: io_uring with fixed buffers; 77 of 77 transfers"
	fi
}

copy_all "$pipeline"
if ((EUID == 0)); then
	assert_fixed
	# Another user may not reach the build folder. Locked memory is counted for each user.
	user=$((40000 + $$ % 20000))
	chmod 755 "$tmp"
	chmod 644 "${sizes[@]}"
	cp -P "$BUFPOOL_BUILDDIR"/client/.libs/libbufpool-client.so* "$tmp"
	cp "$BUFPOOL_BUILDDIR/examples/.libs/pipeline" "$tmp"
	chmod -R a+rX "$tmp"
	copy_all env LD_LIBRARY_PATH="$tmp" prlimit --memlock=8388608 \
		setpriv --reuid "$user" --regid "$user" --clear-groups "$tmp/pipeline"
	assert_fixed
else
	echo "skipped the copies as another user: that needs root"
fi

# A checksummer dies before it has passed a block on, and the next one just after.
copy_all "$pipeline" --kill
assert_contains "$out" "checksummers killed and replaced: 2;"

expect 2 "$pipeline" 1
expect_error 1 "missing: No such file" "$pipeline" missing copy
expect_error 1 "are the same file" "$pipeline" 4097 ./4097
assert_equal "$(stat -c %s 4097)" 4097
expect_error 1 "cannot reach the pool" env BUFPOOL_SOCKET="$tmp/none" "$pipeline" 1 copy

# A stage that fails takes the others with it.
rm -f copy
expect 1 bash -c 'trap "" XFSZ; ulimit -f 1024; exec "$@"' - "$pipeline" 20000001 copy
assert_contains "$err" "cannot write"
expect 0 bufpool check

# A pool with room for one buffer.
expect 0 bufpool run --size 256K --max-order 5 -- "$pipeline" 20000001 copy
assert_same_file 20000001 copy
