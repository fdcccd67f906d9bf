/* Reads and writes on files, and the arguments of every call. */
#include <sys/mman.h>

#include "tests/io/fixture.h"

static void test_a_batch_is_written_and_read_back(void **state)
{
	enum {
		N = 64,
		PIECE = 5000
	};
	struct io_fixture *f = *state;
	const int fd = io_file(f, 0, 0);
	const struct bp_buf buf = io_alloc_filled(f, N * PIECE, 1);
	struct bp_completion done[N];
	uint64_t seen = 0;

	for (size_t i = 0; i < N; i++) {
		const struct bp_buf piece = io_slice(buf, i * PIECE, PIECE);

		assert_int_equal(bp_ring_write(f->ring, fd, &piece, (int64_t)i * PIECE, 0, i), 0);
	}
	assert_int_equal(lseek(fd, 0, SEEK_END), 0);
	assert_int_equal(io_stats(f).n_unfinished, N);
	assert_int_equal(bp_ring_submit(f->ring), 0);
	for (size_t n = 0, total = 0; total < N; total += n) {
		assert_int_equal(bp_ring_wait(f->ring, done, N, &n, -1), 0);
		for (size_t i = 0; i < n; i++) {
			assert_int_equal(done[i].error, 0);
			assert_int_equal(done[i].buf.size, PIECE);
			assert_ptr_equal(done[i].buf.data, (char *)buf.data + done[i].tag * PIECE);
			seen |= UINT64_C(1) << done[i].tag;
		}
	}
	assert_int_equal(seen, UINT64_MAX);
	io_read_back(f, fd, buf, 1);
	io_release(f, buf);
	assert_int_equal(io_stats(f).written_bytes, N * PIECE);
	assert_int_equal(io_stats(f).read_bytes, N * PIECE);
}

static void test_the_figures_name_the_path(void **state)
{
	struct io_fixture *f = *state;
	const bool fixed = f->ring_flags == 0;
	const bool plain = f->ring_flags == BP_RING_NO_URING;

	if (!plain)
		io_need_uring();

	const struct bp_buf buf = io_alloc(f, 4096);

	io_read_back(f, io_file(f, 4096, 1), buf, 1);
	io_release(f, buf);

	const struct bp_io_stats stats = io_stats(f);

	io_need_locked_memory(stats);
	assert_int_equal(stats.path, fixed   ? BP_IO_PATH_FIXED
				     : plain ? BP_IO_PATH_SYSCALLS
					     : BP_IO_PATH_UNREGISTERED);
	assert_int_equal(stats.reason, fixed ? BP_IO_REASON_NONE : BP_IO_REASON_OPTIONS);
	assert_non_null(strstr(stats.path_text, plain ? "system calls" : "io_uring"));
	assert_int_equal(stats.fixed_transfers, fixed);
	assert_int_equal(stats.unregistered_transfers, !fixed && !plain);
	assert_int_equal(stats.syscall_transfers, plain);
	assert_int_equal(stats.registered_bytes, fixed ? BP_MIB : 0);
}

static void read_across_the_end(struct io_fixture *f, int fd, size_t file_bytes)
{
	const struct bp_buf buf = io_alloc(f, 16384);

	assert_int_equal(bp_ring_read(f->ring, fd, &buf, 0, 0, 1), 0);

	struct bp_completion done = io_expect(f, 1);

	assert_int_equal(done.buf.size, file_bytes);
	assert_int_equal(done.flags, BP_COMPLETION_EOF);
	assert_true(test_verify(buf.data, file_bytes, 7));
	assert_int_equal(bp_ring_read(f->ring, fd, &buf, 16384, 0, 2), 0);
	done = io_expect(f, 2);
	assert_int_equal(done.buf.size, 0);
	assert_int_equal(done.flags, BP_COMPLETION_EOF);
	io_release(f, buf);
}

static void test_a_read_stops_at_the_end_of_the_file(void **state)
{
	read_across_the_end(*state, io_file(*state, 0, 7), 0);
	read_across_the_end(*state, io_file(*state, 4097, 7), 4097);
}

static void test_direct_io_takes_any_buffer_from_4_kib(void **state)
{
	struct io_fixture *f = *state;
	const size_t sizes[] = { 4096, 12288, 3 * BP_MIB / 2 };
	const int fd = io_direct_file(f, 4097, 7);

	read_across_the_end(f, fd, 4097);
	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		const struct bp_buf buf = io_alloc_filled(f, sizes[i], i);

		assert_int_equal(bp_ring_write(f->ring, fd, &buf, 0, 0, 1), 0);
		assert_int_equal(io_expect(f, 1).buf.size, sizes[i]);
		io_read_back(f, fd, buf, i);
		io_release(f, buf);
	}
}

static void test_a_stream_on_a_file_moves_its_position(void **state)
{
	struct io_fixture *f = *state;
	const int fd = io_file(f, 0, 0);
	const struct bp_buf buf = io_alloc_filled(f, 8000, 3);

	for (size_t i = 0; i < 8; i++) {
		const struct bp_buf piece = io_slice(buf, i * 1000, 1000);

		assert_int_equal(bp_ring_write(f->ring, fd, &piece, BP_IO_STREAM, 0, i), 0);
	}
	for (size_t i = 0; i < 8; i++)
		io_expect(f, i);
	assert_int_equal(lseek(fd, 0, SEEK_CUR), 8000);
	io_read_back(f, fd, buf, 3);
	io_release(f, buf);
}

static void test_a_failure_tells_how_much_was_written(void **state)
{
	struct io_fixture *f = *state;
	const int fd = io_keep(f, memfd_create("cannot-grow", MFD_CLOEXEC | MFD_ALLOW_SEALING));
	const int full = io_keep(f, open("/dev/full", O_WRONLY | O_CLOEXEC));
	const struct bp_buf buf = io_alloc_filled(f, 4 * BP_MIB, 1);

	assert_int_equal(ftruncate(fd, 2 * BP_MIB), 0);
	assert_int_equal(fcntl(fd, F_ADD_SEALS, F_SEAL_GROW), 0);
	assert_int_equal(bp_ring_write(f->ring, fd, &buf, 0, 0, 1), 0);

	const struct bp_completion done = io_next(f);

	assert_int_equal(done.error, -EPERM);
	assert_in_range(done.buf.size, 0, 2 * BP_MIB);
	io_read_pattern(fd, done.buf.size, 1);
	assert_int_equal(lseek(fd, 0, SEEK_HOLE), done.buf.size);
	assert_int_equal(bp_ring_write(f->ring, full, &buf, BP_IO_STREAM, 0, 2), 0);
	io_expect_error(f, 2, -ENOSPC);
	assert_int_equal(bp_ring_read(f->ring, full, &buf, 0, 0, 3), 0);
	io_expect_error(f, 3, -EBADF);
	io_release(f, buf);
}

static void test_a_full_queue_refuses_and_recovers(void **state)
{
	struct io_fixture *f = *state;
	const int fd = io_file(f, 100, 1);
	const struct bp_buf buf = io_alloc(f, 100);
	struct bp_completion done;
	size_t n;

	io_open_ring(f, (struct bp_ring_options){ .depth = 3 });
	for (int i = 0; i < 3; i++)
		assert_int_equal(bp_ring_read(f->ring, fd, &buf, 0, 0, 1), 0);
	for (int i = 0; i < 20; i++) {
		assert_int_equal(bp_ring_read(f->ring, fd, &buf, 0, 0, 2), -EAGAIN);
		io_expect(f, 1);
		assert_int_equal(bp_ring_read(f->ring, fd, &buf, 0, 0, 1), 0);
	}
	for (int i = 0; i < 3; i++)
		io_expect(f, 1);
	assert_int_equal(bp_ring_wait(f->ring, &done, 1, &n, 0), -EAGAIN);
	assert_int_equal(bp_ring_wait(f->ring, &done, 1, &n, -1), -ENOENT);
	io_release(f, buf);
}

static void test_bad_operations_are_refused(void **state)
{
	struct io_fixture *f = *state;
	const int fd = io_file(f, 100, 1);
	const struct bp_buf buf = io_alloc(f, 4096);
	const struct bp_buf outside[] = {
		io_slice(buf, 0, 0),	    io_slice(buf, 0, buf.capacity + 1),
		io_slice(buf, 1, SIZE_MAX), io_slice(buf, buf.capacity, 1),
		{ buf.handle, NULL, 1, 1 },
	};
	struct bp_completion done;
	size_t n;

	for (size_t i = 0; i < BP_ARRAY_SIZE(outside); i++)
		assert_int_equal(bp_ring_read(f->ring, fd, &outside[i], BP_IO_STREAM, 0, 0),
				 -EINVAL);
	assert_int_equal(bp_ring_read(NULL, fd, &buf, 0, 0, 0), -EINVAL);
	assert_int_equal(bp_ring_read(f->ring, fd, NULL, 0, 0, 0), -EINVAL);
	assert_int_equal(bp_ring_read(f->ring, -1, &buf, 0, 0, 0), -EBADF);
	assert_int_equal(bp_ring_read(f->ring, fd, &buf, -2, 0, 0), -EINVAL);
	assert_int_equal(bp_ring_read(f->ring, fd, &buf, INT64_MAX, 0, 0), -EINVAL);
	assert_int_equal(bp_ring_read(f->ring, fd, &buf, 0, BP_IO_REPEAT, 0), -EINVAL);
	assert_int_equal(bp_ring_write(f->ring, fd, &buf, 0, BP_IO_FILL, 0), -EINVAL);
	assert_int_equal(bp_ring_send(f->ring, fd, &buf, BP_IO_FILL, 0), -EINVAL);
	assert_int_equal(bp_ring_recv(f->ring, fd, 0, 0), -EINVAL);
	assert_int_equal(bp_ring_wait(f->ring, &done, 0, &n, 0), -EINVAL);
	assert_int_equal(bp_ring_wait(f->ring, &done, 1, &n, -2), -EINVAL);
	assert_int_equal(bp_ring_cancel(f->ring, 0), -ENOENT);
	io_release(f, buf);
	assert_int_equal(bp_ring_read(f->ring, fd, &buf, 0, 0, 0), -ESTALE);
	assert_int_equal(io_stats(f).n_unfinished, 0);
}

static void test_options_and_figures_of_other_releases_fit(void **state)
{
	struct io_fixture *f = *state;
	const struct bp_ring_options bad[] = {
		{ .depth = BP_RING_DEPTH_MAX + 1 },
		{ .n_recv_buffers = BP_RING_DEPTH_MAX + 1 },
		{ .flags = 4 },
	};
	struct {
		struct bp_ring_options known;
		uint64_t later;
	} options = { .known.flags = f->ring_flags, .later = 1 };
	struct bp_io_stats stats[2];
	bp_ring *ring = NULL;

	for (size_t i = 0; i < BP_ARRAY_SIZE(bad); i++)
		assert_int_equal(bp_ring_open(f->pool, &bad[i], sizeof(bad[i]), &ring), -EINVAL);
	assert_int_equal(bp_ring_open(f->pool, &options.known, sizeof(options), &ring), -EINVAL);
	options.later = 0;
	options.known.n_recv_buffers = 1;
	options.known.recv_buffer_bytes = BP_GIB;
	assert_int_equal(bp_ring_open(f->pool, &options.known, sizeof(options), &ring), -E2BIG);
	assert_null(ring);
	assert_int_equal(bp_ring_open(f->pool, &options.known, 8, &ring), 0);
	bp_ring_close(ring);
	io_open_ring(f, (struct bp_ring_options){ .depth = BP_RING_DEPTH_MAX });

	memset(stats, 0xff, sizeof(stats));
	assert_int_equal(bp_ring_get_stats(f->ring, stats, sizeof(stats[0].path)), 0);
	assert_int_equal(stats[0].reason, UINT32_MAX);
	assert_int_equal(bp_ring_get_stats(f->ring, stats, sizeof(stats)), 0);
	assert_int_equal(stats[1].path, 0);
}

IO_SUITE(io_files, IO_TEST(test_a_batch_is_written_and_read_back),
	 IO_TEST(test_the_figures_name_the_path), IO_TEST(test_a_read_stops_at_the_end_of_the_file),
	 IO_TEST(test_direct_io_takes_any_buffer_from_4_kib),
	 IO_TEST(test_a_stream_on_a_file_moves_its_position),
	 IO_TEST(test_a_failure_tells_how_much_was_written),
	 IO_TEST(test_a_full_queue_refuses_and_recovers), IO_TEST(test_bad_operations_are_refused),
	 IO_TEST(test_options_and_figures_of_other_releases_fit));
