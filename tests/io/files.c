/* Reads and writes on files, and the arguments of every call. */
#include <sys/mman.h>

#include "tests/io/fixture.h"

IO_TEST(test_a_batch_is_written_and_read_back)
{
	enum {
		N = 64,
		PIECE = 5000
	};
	const int fd = io_file(f, 0, 0);
	const struct bp_buf buf = io_alloc_filled(f, N * PIECE, 1);
	struct bp_completion done[N];
	uint64_t seen = 0;

	for (size_t i = 0; i < N; i++) {
		const struct bp_buf piece = io_slice(buf, i * PIECE, PIECE);

		test_ok(bp_ring_write(f->ring, fd, &piece, (int64_t)i * PIECE, 0, i));
	}
	test_equal(lseek(fd, 0, SEEK_END), 0);
	test_equal(io_stats(f).n_unfinished, N);
	test_ok(bp_ring_submit(f->ring));
	for (size_t n = 0, total = 0; total < N; total += n) {
		test_ok(bp_ring_wait(f->ring, done, N, &n, -1));
		for (size_t i = 0; i < n; i++) {
			test_equal(done[i].error, 0);
			test_equal(done[i].buf.size, PIECE);
			test_same(done[i].buf.data, (char *)buf.data + done[i].tag * PIECE);
			seen |= UINT64_C(1) << done[i].tag;
		}
	}
	test_equal(seen, UINT64_MAX);
	io_read_back(f, fd, buf, 1);
	io_release(f, buf);
	test_equal(io_stats(f).written_bytes, N * PIECE);
	test_equal(io_stats(f).read_bytes, N * PIECE);
}

IO_TEST(test_the_figures_name_the_path)
{
	const bool fixed = f->ring_flags == 0;
	const bool plain = f->ring_flags == BP_RING_NO_URING;

	if (!plain)
		io_need_uring();

	const struct bp_buf buf = io_alloc(f, 4096);

	io_read_back(f, io_file(f, 4096, 1), buf, 1);
	io_release(f, buf);

	const struct bp_io_stats stats = io_stats(f);

	io_need_locked_memory(stats);
	test_equal(stats.path, fixed   ? BP_IO_PATH_FIXED
			       : plain ? BP_IO_PATH_SYSCALLS
				       : BP_IO_PATH_UNREGISTERED);
	test_equal(stats.reason, fixed ? BP_IO_REASON_NONE : BP_IO_REASON_OPTIONS);
	test_true(strstr(stats.path_text, plain ? "system calls" : "io_uring"));
	test_equal(stats.fixed_transfers, fixed);
	test_equal(stats.unregistered_transfers, !fixed && !plain);
	test_equal(stats.syscall_transfers, plain);
	test_equal(stats.registered_bytes, fixed ? BP_MIB : 0);
}

static void read_across_the_end(struct io_fixture *f, int fd, size_t file_bytes)
{
	const struct bp_buf buf = io_alloc(f, 16384);

	test_ok(bp_ring_read(f->ring, fd, &buf, 0, 0, 1));

	struct bp_completion done = io_expect(f, 1);

	test_equal(done.buf.size, file_bytes);
	test_equal(done.flags, BP_COMPLETION_EOF);
	test_true(test_verify(buf.data, file_bytes, 7));
	test_ok(bp_ring_read(f->ring, fd, &buf, 16384, 0, 2));
	done = io_expect(f, 2);
	test_equal(done.buf.size, 0);
	test_equal(done.flags, BP_COMPLETION_EOF);
	io_release(f, buf);
}

IO_TEST(test_a_read_stops_at_the_end_of_the_file)
{
	read_across_the_end(f, io_file(f, 0, 7), 0);
	read_across_the_end(f, io_file(f, 4097, 7), 4097);
}

IO_TEST(test_direct_io_takes_any_buffer_from_4_kib)
{
	const size_t sizes[] = { 4096, 12288, 3 * BP_MIB / 2 };
	const int fd = io_direct_file(f, 4097, 7);

	read_across_the_end(f, fd, 4097);
	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		const struct bp_buf buf = io_alloc_filled(f, sizes[i], i);

		test_ok(bp_ring_write(f->ring, fd, &buf, 0, 0, 1));
		test_equal(io_expect(f, 1).buf.size, sizes[i]);
		io_read_back(f, fd, buf, i);
		io_release(f, buf);
	}
}

IO_TEST(test_a_stream_on_a_file_moves_its_position)
{
	const int fd = io_file(f, 0, 0);
	const struct bp_buf buf = io_alloc_filled(f, 8000, 3);

	for (size_t i = 0; i < 8; i++) {
		const struct bp_buf piece = io_slice(buf, i * 1000, 1000);

		test_ok(bp_ring_write(f->ring, fd, &piece, BP_IO_STREAM, 0, i));
	}
	for (size_t i = 0; i < 8; i++)
		io_expect(f, i);
	test_equal(lseek(fd, 0, SEEK_CUR), 8000);
	io_read_back(f, fd, buf, 3);
	io_release(f, buf);
}

IO_TEST(test_a_failure_tells_how_much_was_written)
{
	const int fd = io_keep(f, memfd_create("cannot-grow", MFD_CLOEXEC | MFD_ALLOW_SEALING));
	const int full = io_keep(f, open("/dev/full", O_WRONLY | O_CLOEXEC));
	const struct bp_buf buf = io_alloc_filled(f, 4 * BP_MIB, 1);

	test_ok(ftruncate(fd, 2 * BP_MIB));
	test_equal(fcntl(fd, F_ADD_SEALS, F_SEAL_GROW), 0);
	test_ok(bp_ring_write(f->ring, fd, &buf, 0, 0, 1));

	const struct bp_completion done = io_next(f);

	test_equal(done.error, -EPERM);
	test_between(done.buf.size, 0, 2 * BP_MIB);
	io_read_pattern(fd, done.buf.size, 1);
	test_equal(lseek(fd, 0, SEEK_HOLE), done.buf.size);
	test_ok(bp_ring_write(f->ring, full, &buf, BP_IO_STREAM, 0, 2));
	io_expect_error(f, 2, -ENOSPC);
	test_ok(bp_ring_read(f->ring, full, &buf, 0, 0, 3));
	io_expect_error(f, 3, -EBADF);
	io_release(f, buf);
}

IO_TEST(test_a_full_queue_refuses_and_recovers)
{
	const int fd = io_file(f, 100, 1);
	const struct bp_buf buf = io_alloc(f, 100);
	struct bp_completion done;
	size_t n;

	io_open_ring(f, (struct bp_ring_options){ .depth = 3 });
	for (int i = 0; i < 3; i++)
		test_ok(bp_ring_read(f->ring, fd, &buf, 0, 0, 1));
	for (int i = 0; i < 20; i++) {
		test_equal(bp_ring_read(f->ring, fd, &buf, 0, 0, 2), -EAGAIN);
		io_expect(f, 1);
		test_ok(bp_ring_read(f->ring, fd, &buf, 0, 0, 1));
	}
	for (int i = 0; i < 3; i++)
		io_expect(f, 1);
	test_equal(bp_ring_wait(f->ring, &done, 1, &n, 0), -EAGAIN);
	test_equal(bp_ring_wait(f->ring, &done, 1, &n, -1), -ENOENT);
	io_release(f, buf);
}

IO_TEST(test_bad_operations_are_refused)
{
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
		test_equal(bp_ring_read(f->ring, fd, &outside[i], BP_IO_STREAM, 0, 0), -EINVAL);
	test_equal(bp_ring_read(NULL, fd, &buf, 0, 0, 0), -EINVAL);
	test_equal(bp_ring_read(f->ring, fd, NULL, 0, 0, 0), -EINVAL);
	test_equal(bp_ring_read(f->ring, -1, &buf, 0, 0, 0), -EBADF);
	test_equal(bp_ring_read(f->ring, fd, &buf, -2, 0, 0), -EINVAL);
	test_equal(bp_ring_read(f->ring, fd, &buf, INT64_MAX, 0, 0), -EINVAL);
	test_equal(bp_ring_read(f->ring, fd, &buf, 0, BP_IO_REPEAT, 0), -EINVAL);
	test_equal(bp_ring_write(f->ring, fd, &buf, 0, BP_IO_FILL, 0), -EINVAL);
	test_equal(bp_ring_send(f->ring, fd, &buf, BP_IO_FILL, 0), -EINVAL);
	test_equal(bp_ring_recv(f->ring, fd, 0, 0), -EINVAL);
	test_equal(bp_ring_wait(f->ring, &done, 0, &n, 0), -EINVAL);
	test_equal(bp_ring_wait(f->ring, &done, 1, &n, -2), -EINVAL);
	test_equal(bp_ring_cancel(f->ring, 0), -ENOENT);
	io_release(f, buf);
	test_equal(bp_ring_read(f->ring, fd, &buf, 0, 0, 0), -ESTALE);
	test_equal(io_stats(f).n_unfinished, 0);
}

IO_TEST(test_options_and_figures_of_other_releases_fit)
{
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
		test_equal(bp_ring_open(f->pool, &bad[i], sizeof(bad[i]), &ring), -EINVAL);
	test_equal(bp_ring_open(f->pool, &options.known, sizeof(options), &ring), -EINVAL);
	options.later = 0;
	options.known.n_recv_buffers = 1;
	options.known.recv_buffer_bytes = BP_GIB;
	test_equal(bp_ring_open(f->pool, &options.known, sizeof(options), &ring), -E2BIG);
	test_true(!ring);
	test_ok(bp_ring_open(f->pool, &options.known, 8, &ring));
	bp_ring_close(ring);
	io_open_ring(f, (struct bp_ring_options){ .depth = BP_RING_DEPTH_MAX });

	memset(stats, 0xff, sizeof(stats));
	test_ok(bp_ring_get_stats(f->ring, stats, sizeof(stats[0].path)));
	test_equal(stats[0].reason, UINT32_MAX);
	test_ok(bp_ring_get_stats(f->ring, stats, sizeof(stats)));
	test_equal(stats[1].path, 0);
}
