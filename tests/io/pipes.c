/* Streams: short transfers, order, signals, cancellation and the descriptor to poll. */
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "tests/harness/files.h"
#include "tests/io/fixture.h"

#define N_PIECES 6
#define PIECE_BYTES 150001U /* more than a pipe holds */
#define TOTAL_BYTES ((size_t)N_PIECES * PIECE_BYTES)

/* One ring works both ends at once, so neither may ever block it. */
static void pass_through(struct io_fixture *f, int in, int out)
{
	const struct bp_buf from = io_alloc_filled(f, TOTAL_BYTES, 1);
	const struct bp_buf to = io_alloc_filled(f, TOTAL_BYTES, 2);
	uint64_t next[2] = { 0, 1 };

	for (size_t i = 0; i < N_PIECES; i++) {
		const struct bp_buf source = io_slice(from, i * PIECE_BYTES, PIECE_BYTES);
		const struct bp_buf target = io_slice(to, i * PIECE_BYTES, PIECE_BYTES);

		test_ok(bp_ring_write(f->ring, out, &source, BP_IO_STREAM, 0, 2 * i));
		test_ok(bp_ring_read(f->ring, in, &target, BP_IO_STREAM, BP_IO_FILL, 2 * i + 1));
	}
	io_release(f, from);
	for (int i = 0; i < 2 * N_PIECES; i++) {
		const struct bp_completion done = io_next(f);

		test_equal(done.error, 0);
		test_equal(done.buf.size, PIECE_BYTES);
		test_equal(done.tag, next[done.tag % 2]);
		next[done.tag % 2] += 2;
	}
	test_true(test_verify(to.data, TOTAL_BYTES, 1));
	io_release(f, to);
}

IO_TEST(test_short_transfers_keep_every_byte_in_order)
{
	int ends[2];

	io_pipe(f, ends, 0);
	pass_through(f, ends[0], ends[1]);
	io_pipe(f, ends, O_NONBLOCK);
	pass_through(f, ends[0], ends[1]);
	io_unix_pair(f, ends, SOCK_STREAM);
	pass_through(f, ends[0], ends[1]);

	const char *path = PATH_IN(f->daemon, "fifo");
	test_ok(mkfifo(path, 0600));
	ends[0] = io_keep(f, open(path, O_RDWR | O_CLOEXEC));
	pass_through(f, ends[0], ends[0]);
}

IO_TEST(test_a_stream_read_takes_what_is_there)
{
	const struct bp_buf buf = io_alloc(f, 1000);
	int ends[2];

	io_pipe(f, ends, 0);
	test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, 0, 1));
	io_expect_nothing(f);
	io_write_pattern(ends[1], 10, 1);

	struct bp_completion done = io_expect(f, 1);

	test_equal(done.buf.size, 10);
	test_equal(done.flags, 0);

	test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, BP_IO_FILL, 2));
	io_write_pattern(ends[1], 20, 2);
	io_expect_nothing(f);
	io_close(f, ends[1]);
	done = io_expect(f, 2);
	test_equal(done.buf.size, 20);
	test_equal(done.flags, BP_COMPLETION_EOF);
	test_true(test_verify(buf.data, 20, 2));
	io_release(f, buf);
}

static atomic_uint n_signals;

static void count_signal(int number)
{
	(void)number;
	n_signals++;
}

struct heckler {
	pthread_t victim;
	int fd;
};

static void *heckle_then_write(void *argument)
{
	const struct heckler *heckler = argument;

	while (n_signals < 20) {
		pthread_kill(heckler->victim, SIGUSR1);
		usleep(500);
	}
	io_write_pattern(heckler->fd, 100, 1);
	return NULL;
}

IO_TEST(test_signals_do_not_end_a_wait)
{
	const struct bp_buf buf = io_alloc(f, 100);
	struct sigaction before;
	int ends[2];

	io_pipe(f, ends, 0);
	sigaction(SIGUSR1, &(struct sigaction){ .sa_handler = count_signal }, &before);
	for (int round = 0; round < 2; round++) {
		struct heckler heckler = { pthread_self(), ends[1] };
		struct bp_completion done;
		pthread_t thread;
		size_t n;

		n_signals = 0;
		test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, 0, 1));
		test_ok(pthread_create(&thread, NULL, heckle_then_write, &heckler));
		test_ok(bp_ring_wait(f->ring, &done, 1, &n, round ? PATIENCE_MS : -1));
		pthread_join(thread, NULL);
		test_equal(done.error, 0);
		test_equal(done.buf.size, 100);
	}
	sigaction(SIGUSR1, &before, NULL);
	io_release(f, buf);
}

struct doomed {
	struct io_fixture *f;
	int ends[2];
	bool finished;
};

static void *work_with_a_cancel_pending(void *argument)
{
	struct doomed *doomed = argument;
	struct io_fixture *f = doomed->f;
	const struct bp_ring_options options = { .flags = f->ring_flags };
	const struct bp_buf buf = io_alloc(f, 100);
	struct bp_completion done;
	bp_ring *ring = NULL;
	size_t n;

	pthread_cancel(pthread_self());
	test_ok(bp_ring_open(f->pool, &options, sizeof(options), &ring));
	test_ok(bp_ring_write(ring, doomed->ends[1], &buf, BP_IO_STREAM, 0, 1));
	test_ok(bp_ring_read(ring, doomed->ends[0], &buf, BP_IO_STREAM, 0, 2));
	test_ok(bp_ring_read(ring, doomed->ends[0], &buf, BP_IO_STREAM, 0, 3));
	test_ok(bp_release(f->pool, buf.handle));
	for (int i = 0; i < 2; i++)
		test_ok(bp_ring_wait(ring, &done, 1, &n, -1));
	test_equal(bp_ring_wait(ring, &done, 1, &n, 1), -ETIMEDOUT);
	bp_ring_close(ring);
	doomed->finished = true;
	return NULL;
}

IO_TEST(test_no_call_is_a_cancellation_point)
{
	struct doomed doomed = { .f = f };
	pthread_t thread;

	io_pipe(doomed.f, doomed.ends, 0);
	test_ok(pthread_create(&thread, NULL, work_with_a_cancel_pending, &doomed));
	pthread_join(thread, NULL);
	test_true(doomed.finished);
}

IO_TEST(test_cancelling_picks_by_tag_and_loses_nothing)
{
	const struct bp_buf buf = io_alloc(f, 100);
	int ends[2];

	io_pipe(f, ends, 0);
	for (uint64_t tag = 1; tag <= 4; tag++)
		test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, 0, tag));
	/* The last in line, one in the middle, and the one that the kernel has. */
	test_ok(bp_ring_cancel(f->ring, 4));
	io_expect_error(f, 4, -ECANCELED);
	test_ok(bp_ring_cancel(f->ring, 2));
	io_expect_error(f, 2, -ECANCELED);
	io_expect_nothing(f);
	test_ok(bp_ring_cancel(f->ring, 1));
	io_expect_error(f, 1, -ECANCELED);
	test_equal(bp_ring_cancel(f->ring, 1), -ENOENT);

	test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, BP_IO_FILL, 5));
	io_write_pattern(ends[1], 100, 1);
	test_equal(io_expect(f, 3).buf.size, 100);
	io_write_pattern(ends[1], 30, 2);
	test_eventually((io_expect_nothing(f), io_stats(f).read_bytes == 130));
	test_ok(bp_ring_cancel(f->ring, 5));

	const struct bp_completion done = io_next(f);

	test_equal(done.error, -ECANCELED);
	test_equal(done.buf.size, 30);
	test_true(test_verify(buf.data, 30, 2));
	io_release(f, buf);
}

IO_TEST(test_no_write_follows_one_that_was_cut_off)
{
	const struct bp_buf buf = io_alloc_filled(f, PIECE_BYTES, 1);
	int ends[2];

	io_pipe(f, ends, 0);
	for (uint64_t tag = 1; tag <= 3; tag++)
		test_ok(bp_ring_write(f->ring, ends[1], &buf, BP_IO_STREAM, 0, tag));
	io_release(f, buf);
	test_eventually((io_expect_nothing(f), io_is_readable(ends[0], 0)));
	test_ok(bp_ring_cancel(f->ring, 1));

	const struct bp_completion done = io_next(f);

	test_equal(done.error, -ECANCELED);
	test_between(done.buf.size, 1, PIECE_BYTES - 1);
	io_expect_error(f, 2, -ECANCELED);
	io_expect_error(f, 3, -ECANCELED);
	io_read_pattern(ends[0], done.buf.size, 1);
	test_true(!io_is_readable(ends[0], 0));
}

static int read_two_pieces(void *fd)
{
	for (int i = 0; i < 2; i++)
		io_read_pattern(*(int *)fd, PIECE_BYTES, 1);
	return 0;
}

IO_TEST(test_no_write_follows_one_that_was_cancelled_in_line)
{
	const struct bp_buf buf = io_alloc_filled(f, PIECE_BYTES, 1);
	struct bp_completion done[5];
	int ends[2];

	io_pipe(f, ends, 0);
	for (uint64_t tag = 0; tag < 4; tag++)
		test_ok(bp_ring_write(f->ring, ends[1], &buf, BP_IO_STREAM, 0, tag));
	test_ok(bp_ring_cancel(f->ring, 2));
	/* The caller cannot know yet that the stream is broken. */
	test_ok(bp_ring_write(f->ring, ends[1], &buf, BP_IO_STREAM, 0, 4));

	const pid_t reader = test_fork(read_two_pieces, &ends[0]);

	io_collect(f, done, 5);
	test_join(reader);
	for (size_t tag = 0; tag < 5; tag++) {
		test_equal(done[tag].error, tag < 2 ? 0 : -ECANCELED);
		test_equal(done[tag].buf.size, tag < 2 ? PIECE_BYTES : 0);
	}
	test_true(!io_is_readable(ends[0], 0));

	const struct bp_buf start = io_slice(buf, 0, 10);

	test_ok(bp_ring_write(f->ring, ends[1], &start, BP_IO_STREAM, 0, 5));
	io_expect(f, 5);
	io_read_pattern(ends[0], 10, 1);
	io_release(f, buf);
}

IO_TEST(test_an_operation_holds_its_buffer)
{
	const struct bp_buf buf = io_alloc(f, 100);
	int ends[2];

	io_pipe(f, ends, 0);
	test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, 0, 1));
	io_release(f, buf);
	io_expect_nothing(f);

	const struct bp_buf other = io_alloc(f, 100);

	test_true(other.data != buf.data);
	io_write_pattern(ends[1], 100, 1);
	io_expect(f, 1);
	test_equal(bp_retain(f->pool, buf.handle, NULL), -ESTALE);

	/* Closing stops the reads first, so these bytes stay in the pipe. */
	for (int i = 0; i < 3; i++)
		test_ok(bp_ring_read(f->ring, ends[0], &other, BP_IO_STREAM, 0, 2));
	io_release(f, other);
	io_expect_nothing(f);
	io_close_ring(f);
	test_equal(test_stats(f->pool).live_buffers, 0);
	io_write_pattern(ends[1], 100, 2);
	io_read_pattern(ends[0], 100, 2);
}

IO_TEST(test_the_descriptor_is_readable_only_with_work)
{
	const struct bp_buf buf = io_alloc(f, TOTAL_BYTES);
	const int file = io_file(f, 100, 1);
	int ends[2];
	int fd = -1;

	io_pipe(f, ends, O_NONBLOCK);
	test_ok(bp_ring_fd(f->ring, &fd));
	test_true(fcntl(fd, F_GETFD) & FD_CLOEXEC);
	test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, BP_IO_FILL, 1));
	io_expect_nothing(f);
	test_true(!io_is_readable(fd, IO_GLANCE_MS));

	const pid_t writer = io_fork_writer(ends[1], TOTAL_BYTES, 1);

	test_equal(io_next_by_polling(f).buf.size, TOTAL_BYTES);
	test_true(test_verify(buf.data, TOTAL_BYTES, 1));
	test_join(writer);

	for (int i = 0; i < 2; i++)
		test_ok(bp_ring_read(f->ring, file, &buf, 0, 0, 2));
	test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, 0, 3));
	test_ok(bp_ring_submit(f->ring));
	for (int i = 0; i < 2; i++)
		test_equal(io_next_by_polling(f).tag, 2);
	test_ok(bp_ring_cancel(f->ring, 3));
	test_equal(io_next_by_polling(f).error, -ECANCELED);
	test_true(!io_is_readable(fd, 0));
	io_release(f, buf);
}
