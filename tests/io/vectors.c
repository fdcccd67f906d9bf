/* Several ranges in one operation. */
#include <limits.h>

#include "tests/io/fixture.h"

#define TOTAL_BYTES 400000U
#define MAX_RANGES (2 * IOV_MAX + 500)

/* Cuts a buffer into `n` ranges of random sizes, some of them empty. */
static void cut(struct bp_buf buf, struct bp_buf *ranges, size_t n, uint64_t *random)
{
	size_t at = 0;

	for (size_t i = 0; i + 1 < n; i++) {
		const size_t bytes = test_random(random) % (2 * (buf.size - at) / (n - i));

		ranges[i] = io_slice(buf, at, test_random(random) % 16 == 0 ? 0 : bytes);
		at += ranges[i].size;
	}
	ranges[n - 1] = io_slice(buf, at, buf.size - at);
}

/* The ranges are cut differently for the write and for the read, and short steps end anywhere. */
static void pass_through(struct io_fixture *f, int in, int out, int64_t offset, uint64_t *random)
{
	static struct bp_buf ranges[MAX_RANGES];
	const size_t counts[] = { 1, 7, MAX_RANGES };

	for (size_t i = 0; i < BP_ARRAY_SIZE(counts); i++) {
		const struct bp_buf from = io_alloc_filled(f, TOTAL_BYTES, i);
		const struct bp_buf to = io_alloc(f, TOTAL_BYTES);
		struct bp_completion done[2];

		cut(from, ranges, counts[i], random);
		test_ok(bp_ring_writev(f->ring, out, ranges, counts[i], offset, 0, 0));
		io_release(f, from);
		if (offset != BP_IO_STREAM)
			done[0] = io_next(f);
		cut(to, ranges, counts[i], random);
		test_ok(bp_ring_readv(f->ring, in, ranges, counts[i], offset, BP_IO_FILL, 1));
		if (offset != BP_IO_STREAM)
			done[1] = io_next(f);
		else
			io_collect(f, done, 2);
		for (size_t j = 0; j < 2; j++) {
			test_ok(done[j].error);
			test_equal(done[j].buf.handle, 0);
			test_equal(done[j].buf.size, TOTAL_BYTES);
		}
		test_true(test_verify(to.data, TOTAL_BYTES, i));
		io_release(f, to);
	}
}

IO_TEST(test_ranges_move_in_order_through_files_pipes_and_sockets)
{
	const int file = io_file(f, 0, 0);
	uint64_t random = test_seed();
	int ends[2];

	pass_through(f, file, file, 12345, &random);
	test_equal(lseek(file, 0, SEEK_END), 12345 + TOTAL_BYTES);
	io_fifo(f, ends);
	pass_through(f, ends[0], ends[1], BP_IO_STREAM, &random);
	io_unix_pair(f, ends, SOCK_STREAM);
	pass_through(f, ends[0], ends[1], BP_IO_STREAM, &random);
}

IO_TEST(test_an_operation_holds_each_of_its_buffers)
{
	struct bp_buf bufs[3];
	int ends[2];

	io_tcp_pair(f, ends);
	for (unsigned flags = 0; flags <= BP_IO_ZERO_COPY; flags += BP_IO_ZERO_COPY) {
		for (uint64_t i = 0; i < 3; i++)
			bufs[i] = io_alloc_filled(f, 1000, i);
		test_ok(bp_ring_send_to(f->ring, ends[0], bufs, 3, NULL, 0, flags, 1));
		for (size_t i = 0; i < 3; i++)
			io_release(f, bufs[i]);
		test_equal(test_stats(f->pool).live_buffers, 3);
		test_ok(bp_ring_submit(f->ring));
		for (uint64_t i = 0; i < 3; i++)
			io_read_pattern(ends[1], 1000, i);
		test_equal(io_expect(f, 1).buf.size, 3000);
		test_equal(test_stats(f->pool).live_buffers, 0);
	}
	test_equal(io_stats(f).zero_copy_transfers, io_stats(f).path != BP_IO_PATH_SYSCALLS);
}

IO_TEST(test_a_composite_is_written_without_a_copy)
{
	const size_t sizes[] = { 12, 70000, 1 };
	const int fd = io_file(f, 0, 0);
	bp_composite *composite = NULL;
	struct bp_buf ranges[3];
	size_t n = 0;

	test_ok(bp_composite_new(&composite));
	for (uint64_t i = 0; i < 3; i++) {
		const struct bp_buf buf = io_alloc_filled(f, sizes[i], i);
		struct bp_bytebuf part;

		test_ok(bp_bytebuf_wrap(f->pool, &buf, &part));
		test_ok(bp_composite_append(composite, &part));
		test_ok(bp_bytebuf_release(&part));
	}

	const size_t bytes = bp_composite_readable(composite);

	test_ok(bp_composite_readable_ranges(composite, ranges, 3, &n));
	test_ok(bp_ring_writev(f->ring, fd, ranges, n, 0, 0, 1));
	bp_composite_free(composite);
	test_equal(test_stats(f->pool).live_buffers, 3);
	test_equal(io_expect(f, 1).buf.size, bytes);
	for (uint64_t i = 0; i < 3; i++)
		io_read_pattern(fd, sizes[i], i);
}

IO_TEST(test_a_vectored_read_stops_at_the_end_of_the_file)
{
	const struct bp_buf bufs[] = { io_alloc(f, 4096), io_alloc(f, 4096), io_alloc(f, 4096) };
	const int files[] = { io_file(f, 4097, 1), io_direct_file(f, 4097, 1) };

	for (size_t i = 0; i < 2; i++) {
		memset(bufs[0].data, 0, 4096);
		test_ok(bp_ring_readv(f->ring, files[i], bufs, 3, 0, 0, 1));

		const struct bp_completion done = io_expect(f, 1);

		test_equal(done.buf.size, 4097);
		test_equal(done.flags, BP_COMPLETION_EOF);
		test_true(test_verify(bufs[0].data, 4096, 1));
	}
	for (size_t i = 0; i < 3; i++)
		io_release(f, bufs[i]);
}

IO_TEST(test_a_datagram_is_never_made_of_two_calls)
{
	static struct bp_buf ranges[IOV_MAX + 1];
	const struct bp_buf buf = io_alloc_filled(f, IOV_MAX + 1, 1);
	uint8_t seen[2 * IOV_MAX];
	int ends[2];

	io_unix_pair(f, ends, SOCK_DGRAM);
	for (size_t i = 0; i <= IOV_MAX; i++)
		ranges[i] = io_slice(buf, i, 1);
	test_equal(bp_ring_writev(f->ring, ends[0], ranges, IOV_MAX + 1, BP_IO_STREAM, 0, 1),
		   -EMSGSIZE);
	test_ok(bp_ring_writev(f->ring, ends[0], ranges, IOV_MAX, BP_IO_STREAM, 0, 1));
	io_expect(f, 1);
	test_equal(recv(ends[1], seen, sizeof(seen), 0), IOV_MAX);
	test_true(test_verify(seen, IOV_MAX, 1));
	io_release(f, buf);
}

/* The teardown finds any reference that a refused call has kept. */
IO_TEST(test_a_bad_range_refuses_the_whole_vector)
{
	const int fd = io_file(f, 0, 0);
	const struct bp_buf buf = io_alloc(f, 100);
	const struct bp_buf stale = io_alloc(f, 100);
	const struct bp_buf outside[] = { buf, io_slice(buf, 1, buf.capacity) };
	const struct bp_buf released[] = { buf, buf, stale };
	const struct bp_buf empty[] = { io_slice(buf, 0, 0), { 0 } };

	io_release(f, stale);
	test_equal(bp_ring_writev(f->ring, fd, outside, 2, 0, 0, 0), -EINVAL);
	test_equal(bp_ring_writev(f->ring, fd, released, 3, 0, 0, 0), -ESTALE);
	test_equal(bp_ring_writev(f->ring, fd, released, 2, INT64_MAX - 150, 0, 0), -EINVAL);
	test_equal(bp_ring_writev(f->ring, fd, &buf, 1, 0, BP_IO_FILL, 0), -EINVAL);
	test_equal(bp_ring_readv(f->ring, fd, empty, 2, 0, 0, 0), -EINVAL);
	test_equal(bp_ring_readv(f->ring, fd, NULL, 1, 0, 0, 0), -EINVAL);
	test_equal(bp_ring_readv(f->ring, fd, &buf, 0, 0, 0, 0), -EINVAL);
	test_equal(bp_ring_readv(f->ring, fd, &buf, BP_IO_RANGES_MAX + 1, 0, 0, 0), -EINVAL);
	test_equal(io_stats(f).n_unfinished, 0);
	io_release(f, buf);
}
