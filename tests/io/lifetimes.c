/* No buffer is reused while the kernel has it: not after a release, a close, a fork or a kill. */
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/timerfd.h>

#include "tests/io/fixture.h"

#define POOL_BYTES (16 * BP_MIB)

static void start(struct io_fixture *f)
{
	io_need_uring();
	test_daemon_start(f->daemon, "--size", "16M", "--arenas", "1", NULL);
	io_connect(f);
}

/* Leaves a zero-copy send that the socket has taken and its peer has not, as the only holder. */
static void strand_a_send(struct io_fixture *f, int fd)
{
	const struct bp_buf buf = io_alloc_filled(f, IO_TCP_BACKLOG_BYTES, 1);

	io_open_ring(f, (struct bp_ring_options){ 0 });
	test_ok(bp_ring_send(f->ring, fd, &buf, BP_IO_ZERO_COPY, 1));
	io_release(f, buf);
	test_eventually((io_expect_nothing(f), io_stats(f).written_bytes == buf.size));
}

/* If the buffer were free, one of ours would take its place, and the peer would see our bytes. */
static void assert_held_until_read(struct io_fixture *f, int peer)
{
	test_check(f->daemon);
	test_equal(test_stats(f->pool).live_buffers, 1);
	io_release(f, io_alloc_filled(f, IO_TCP_BACKLOG_BYTES, 2));
	io_read_pattern(peer, IO_TCP_BACKLOG_BYTES, 1);
	if (f->ring)
		test_equal(io_expect(f, 1).buf.size, IO_TCP_BACKLOG_BYTES);
	test_await_live(f->pool, 0);
}

IO_TEST_ALONE(test_a_zero_copy_send_holds_until_its_notification)
{
	int ends[2];

	start(f);
	io_tcp_pair(f, ends);
	strand_a_send(f, ends[0]);
	test_ok(bp_ring_cancel(f->ring, 1));
	io_expect_nothing(f);
	assert_held_until_read(f, ends[1]);
}

IO_TEST_ALONE(test_no_send_follows_a_zero_copy_send_that_was_cut_off)
{
	int ends[2];

	start(f);
	io_tcp_pair(f, ends);
	io_open_ring(f, (struct bp_ring_options){ 0 });

	const struct bp_buf buf = io_alloc_filled(f, BP_MIB, 1);

	test_ok(bp_ring_send(f->ring, ends[0], &buf, BP_IO_ZERO_COPY, 1));
	test_eventually((io_expect_nothing(f), io_stats(f).written_bytes > 0));
	test_ok(bp_ring_cancel(f->ring, 1));
	/* The failure is reported only when the peer has read what did go out. */
	io_expect_nothing(f);
	test_ok(bp_ring_send(f->ring, ends[0], &buf, 0, 2));
	io_expect_error(f, 2, -ECANCELED);
	io_read_pattern(ends[1], io_stats(f).written_bytes, 1);
	io_expect_error(f, 1, -ECANCELED);
	test_true(!io_is_readable(ends[1], 0));
}

IO_TEST_ALONE(test_a_zero_copy_send_outlives_its_ring)
{
	int ends[2];

	start(f);
	io_tcp_pair(f, ends);
	strand_a_send(f, ends[0]);
	io_close_ring(f);
	assert_held_until_read(f, ends[1]);
}

IO_TEST_ALONE(test_a_zero_copy_send_outlives_its_connection)
{
	int ends[2];

	start(f);
	for (int ring_first = 0; ring_first < 2; ring_first++) {
		io_tcp_pair(f, ends);
		strand_a_send(f, ends[0]);
		if (ring_first)
			bp_ring_close(f->ring);
		f->ring = NULL;
		bp_close(f->pool);
		io_connect(f);
		assert_held_until_read(f, ends[1]);
	}
}

struct victim {
	struct io_fixture *f;
	int fd;
	int ready[2];
	uint32_t ring_flags;
};

static void reconnect(struct io_fixture *f)
{
	f->ring = NULL;
	io_connect(f);
}

static int send_and_die(void *argument)
{
	const struct victim *victim = argument;

	reconnect(victim->f);
	strand_a_send(victim->f, victim->fd);
	return raise(SIGKILL);
}

IO_TEST_ALONE(test_a_zero_copy_send_outlives_its_process)
{
	int ends[2];

	start(f);
	io_tcp_pair(f, ends);
	test_equal(test_wait(test_fork(send_and_die, &(struct victim){ f, .fd = ends[0] })),
		   SIGKILL);
	assert_held_until_read(f, ends[1]);
}

static int read_and_die(void *argument)
{
	enum {
		N = 64,
		BYTES = POOL_BYTES / N
	};
	const struct victim *victim = argument;
	struct io_fixture *f = victim->f;

	reconnect(f);
	io_open_ring(f, (struct bp_ring_options){ .flags = victim->ring_flags });

	const struct bp_buf buf = io_alloc(f, POOL_BYTES);

	/* Twice over, to keep the disk busy for longer. */
	for (size_t i = 0; i < 2 * N; i++) {
		const struct bp_buf range = io_slice(buf, i % N * BYTES, BYTES);

		test_ok(bp_ring_read(f->ring, victim->fd, &range, (int64_t)(i % N * BYTES), 0, i));
	}
	test_ok(bp_ring_submit(f->ring));
	return raise(SIGKILL);
}

IO_TEST_ALONE(test_direct_reads_of_the_dead_land_in_no_reused_buffer)
{
	struct victim victim = { f, .fd = io_direct_file(f, POOL_BYTES, 1) };

	start(f);
	for (uint32_t round = 0; round < 6; round++) {
		const uint64_t mark = UINT64_C(0x600dcafe600dcafe);
		const size_t n_words = POOL_BYTES / sizeof(mark);
		const size_t stride = 4096 / sizeof(mark);
		struct bp_buf buf;

		victim.ring_flags = round % 2 ? BP_RING_NO_FIXED : 0;
		test_equal(test_wait(test_fork(read_and_die, &victim)), SIGKILL);

		/* There is one chunk, so this is the same memory, as soon as it can be had. */
		test_eventually(bp_alloc(f->pool, POOL_BYTES, &buf) == 0);

		volatile uint64_t *words = buf.data;

		for (size_t i = n_words; i > 0; i -= stride)
			words[i - stride] = mark;
		/* A read of our own queues behind any that are left. */
		test_equal(pread(victim.fd, (uint8_t *)buf.data, 4096, 0), 4096);
		usleep(IO_GLANCE_MS * 1000);
		for (size_t i = stride; i < n_words; i += stride)
			test_equal(words[i], mark);
		io_release(f, buf);
	}
}

static int use_inherited(void *argument)
{
	struct io_fixture *f = argument;
	const struct bp_buf buf = { 0 };
	struct bp_completion done;
	struct bp_io_stats stats;
	bp_ring *ring = NULL;
	size_t n;
	int fd;

	test_equal(bp_ring_read(f->ring, 0, &buf, 0, 0, 0), -ECHILD);
	test_equal(bp_ring_recv(f->ring, 0, 0, 0), -ECHILD);
	test_equal(bp_ring_submit(f->ring), -ECHILD);
	test_equal(bp_ring_cancel(f->ring, 1), -ECHILD);
	test_equal(bp_ring_wait(f->ring, &done, 1, &n, 0), -ECHILD);
	test_equal(bp_ring_fd(f->ring, &fd), -ECHILD);
	test_equal(bp_ring_get_stats(f->ring, &stats, sizeof(stats)), -ECHILD);
	test_equal(bp_ring_open(f->pool, NULL, 0, &ring), -ECHILD);
	io_close_ring(f);
	bp_close(f->pool);
	return 0;
}

IO_TEST_ALONE(test_a_child_cannot_disturb_the_ring)
{
	int ends[2];

	start(f);
	io_unix_pair(f, ends, SOCK_STREAM);
	for (uint32_t flags = 0; flags <= BP_RING_NO_URING; flags += BP_RING_NO_URING) {
		io_open_ring(f, (struct bp_ring_options){ .flags = flags, .n_recv_buffers = 1 });
		for (uint64_t key = 0; key < 2; key++) {
			test_ok(bp_ring_recv(f->ring, ends[0], 0, 1));
			io_expect_nothing(f);
			test_join(test_fork(use_inherited, f));
			io_write_pattern(ends[1], 100, key);
			test_true(test_verify(io_expect(f, 1).buf.data, 100, key));
		}
	}
}

static int leave_a_child_and_die(void *argument)
{
	const struct victim *victim = argument;
	char byte;

	reconnect(victim->f);
	io_open_ring(victim->f, (struct bp_ring_options){ .n_recv_buffers = 1 });
	close(victim->ready[1]);
	/* It lives until the test closes the pipe. */
	if (fork() == 0)
		_exit((int)read(victim->ready[0], &byte, 1));
	return raise(SIGKILL);
}

IO_TEST_ALONE(test_a_child_does_not_keep_the_lease)
{
	struct victim victim = { .f = f };

	start(victim.f);
	io_pipe(victim.f, victim.ready, 0);
	test_equal(test_wait(test_fork(leave_a_child_and_die, &victim)), SIGKILL);
	test_await_live(victim.f->pool, 0);
}

static int close_every_descriptor_first(void *argument)
{
	enum {
		N_REUSED = 64
	};
	struct io_fixture *f = argument;
	int ends[2];

	reconnect(f);
	io_open_ring(f, (struct bp_ring_options){ 0 });
	io_pipe(f, ends, 0);

	const struct bp_buf buf = io_alloc(f, 100);

	test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, 0, 1));
	io_release(f, buf);
	io_expect_nothing(f);
	closefrom(3);
	for (int fd = 3; fd < N_REUSED; fd++)
		test_equal(dup(STDERR_FILENO), fd);
	io_close_ring(f);
	for (int fd = 3; fd < N_REUSED; fd++)
		test_equal(close(fd), 0);
	/* The read could not be stopped, so its buffer must not be free. */
	test_equal(test_stats(f->pool).live_buffers, 1);
	return 0;
}

IO_TEST_ALONE(test_a_ring_that_lost_its_descriptor_frees_no_buffer)
{
	start(f);
	test_join(test_fork(close_every_descriptor_first, f));
	test_await_live(f->pool, 0);
}

/* All three kinds share one inode with the descriptors that a ring of system calls opens. */
static int open_look_alike(int kind)
{
	if (kind == 0)
		return eventfd(0, EFD_NONBLOCK);
	return kind == 1 ? epoll_create1(0) : timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK);
}

static void *trim(void *pool)
{
	test_ok(bp_trim(pool));
	return NULL;
}

/* Both threads need the daemon, to replace the descriptors, and the fork lock. */
static int open_rings_beside_requests(void *argument)
{
	struct io_fixture *f = ((const struct victim *)argument)->f;

	reconnect(f);
	for (unsigned i = 0; i < 100; i++) {
		pthread_t thread;

		closefrom(3);
		test_ok(pthread_create(&thread, NULL, trim, f->pool));
		if (i % 2)
			usleep(1);
		io_open_ring(f, (struct bp_ring_options){ 0 });
		test_true(io_stats(f).path != BP_IO_PATH_SYSCALLS);
		test_ok(pthread_join(thread, NULL));
		io_close_ring(f);
	}
	return 0;
}

IO_TEST_ALONE(test_a_ring_opens_while_another_thread_reconnects)
{
	io_need_uring();
	start(f);
	test_join(test_fork(open_rings_beside_requests, &(struct victim){ .f = f }));
}

static int reuse_every_number(void *argument)
{
	enum {
		N_REUSED = 32
	};
	const struct victim *victim = argument;
	struct io_fixture *f = victim->f;

	for (int kind = 0; kind < 3; kind++) {
		struct bp_completion done;
		size_t n;

		closefrom(3);
		reconnect(f);
		io_open_ring(f, (struct bp_ring_options){ .flags = victim->ring_flags });
		test_ok(bp_ring_poll(f->ring, STDERR_FILENO, POLLOUT, 1));
		test_ok(bp_ring_set_timeout(f->ring, 1, 0));
		closefrom(3);
		for (int fd = 3; fd < N_REUSED; fd++)
			test_equal(open_look_alike(kind), fd);
		test_equal(bp_ring_wait(f->ring, &done, 1, &n, -1), -EBADF);
		bp_close(f->pool);
		for (int fd = 3; fd < N_REUSED; fd++) {
			test_true(!io_is_readable(fd, 0));
			test_ok(close(fd));
		}
	}
	return 0;
}

IO_TEST_ALONE(test_a_ring_leaves_alone_what_took_its_numbers)
{
	start(f);
	for (uint32_t flags = 0; flags <= BP_RING_NO_URING; flags += BP_RING_NO_URING)
		test_join(
			test_fork(reuse_every_number, &(struct victim){ f, .ring_flags = flags }));
}

static size_t count_open_descriptors(void)
{
	size_t n = 0;

	for (int fd = 0; fd < 256; fd++)
		n += fcntl(fd, F_GETFD) >= 0;
	return n;
}

IO_TEST_ALONE(test_a_ring_closes_all_its_own_descriptors)
{
	start(f);

	const size_t n_before = count_open_descriptors();

	for (uint32_t flags = 0; flags <= BP_RING_NO_URING; flags += BP_RING_NO_URING) {
		io_open_ring(f, (struct bp_ring_options){ .flags = flags });
		io_close_ring(f);
		test_equal(count_open_descriptors(), n_before);
	}
}

static int open_without_standard_input(void *argument)
{
	struct io_fixture *f = argument;

	reconnect(f);
	close(STDIN_FILENO);
	for (uint32_t flags = 0; flags <= BP_RING_NO_URING; flags += BP_RING_NO_URING) {
		io_open_ring(f, (struct bp_ring_options){ .flags = flags });
		test_equal(fcntl(STDIN_FILENO, F_GETFD), -1);
		test_equal(io_stats(f).error, 0);
	}
	return 0;
}

IO_TEST_ALONE(test_a_ring_takes_no_standard_stream)
{
	start(f);
	test_join(test_fork(open_without_standard_input, f));
}

static void *close_ring(void *argument)
{
	io_close_ring(argument);
	return NULL;
}

IO_TEST_ALONE(test_another_thread_may_close_the_ring)
{
	pthread_t thread;
	int ends[2];

	start(f);
	io_unix_pair(f, ends, SOCK_STREAM);
	io_open_ring(f, (struct bp_ring_options){ .n_recv_buffers = 1 });
	test_ok(bp_ring_recv(f->ring, ends[0], BP_IO_REPEAT, 1));
	io_expect_nothing(f);
	test_ok(pthread_create(&thread, NULL, close_ring, f));
	pthread_join(thread, NULL);
	test_equal(test_stats(f->pool).live_buffers, 0);
}
