/* Waiting on a channel: in a call, and in an event loop. */
#include <poll.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/time.h>
#include <sys/wait.h>

#include "tests/harness/files.h"
#include "tests/harness/fixture.h"

POOL_TEST(test_timeouts_leave_the_reference_with_the_caller)
{
	bp_channel *channel = open_channel(f->pool, "one", 1);
	const bp_handle handle = alloc_number(f->pool, 2);
	struct bp_buf buf;
	size_t n = 0;

	test_equal(bp_recv(channel, &buf, 0), -EAGAIN);
	test_equal(bp_recv(channel, &buf, 1), -ETIMEDOUT);
	test_equal(bp_recv_batch(channel, &buf, 1, &n, 1), -ETIMEDOUT);
	test_equal(bp_recv(channel, &buf, -2), -EINVAL);
	test_equal(bp_send(channel, handle, -2), -EINVAL);

	test_ok(send_number(f->pool, channel, 1, INT32_MAX));
	test_equal(bp_send(channel, handle, 0), -EAGAIN);
	test_equal(bp_send(channel, handle, 1), -ETIMEDOUT);
	test_equal(bp_send_range(channel, handle, 1, 1, 1), -ETIMEDOUT);
	test_equal(bp_send_batch(channel, &handle, 1, &n, 1), -ETIMEDOUT);
	/* A bad handle is reported at once, rather than when there is room. */
	test_equal(bp_send(channel, 0, -1), -ESTALE);

	test_equal(recv_number(f->pool, channel, INT32_MAX), 1);
	test_ok(bp_send(channel, handle, 0));
	test_equal(recv_number(f->pool, channel, 0), 2);
}

static volatile sig_atomic_t n_signals;

static void count_signal(int number)
{
	(void)number;
	n_signals++;
}

static int wait_through_signals(void *argument)
{
	const struct fixture *f = argument;
	const struct sigaction action = { .sa_handler = count_signal };
	const struct itimerval often = { .it_interval.tv_usec = 500, .it_value.tv_usec = 500 };
	bp_pool *pool = test_connect(f->daemon);
	bp_channel *channel = open_channel(pool, "one", 1);
	struct bp_buf buf;

	test_ok(sigaction(SIGALRM, &action, NULL));
	test_ok(setitimer(ITIMER_REAL, &often, NULL));
	/* If each signal started the time again, this would never end. */
	while (n_signals < 10)
		test_equal(bp_recv(channel, &buf, 10), -ETIMEDOUT);
	/* Waiting for the daemon must not mind them either. */
	assert_whole_budget(pool, CHUNK_BYTES);
	bp_close(test_connect(f->daemon));
	step_done(f);
	test_equal(recv_number(pool, channel, -1), 1);
	return 0;
}

POOL_TEST(test_signals_neither_end_nor_prolong_a_wait)
{
	const pid_t child = test_fork(wait_through_signals, f);

	step_await(f, 1);
	await_sleep(child);
	test_ok(kill(child, SIGALRM));
	await_sleep(child);
	test_ok(send_number(f->pool, open_channel(f->pool, "one", 1), 1, 0));
	test_join(child);
}

/* Blocks once, sending to "full" or receiving from "empty", and exits with the errno. */
static int block(void *argument)
{
	const struct fixture *f = argument;
	const bool sending = f->board->values[0];
	bp_pool *pool = test_connect(f->daemon);
	bp_channel *channel = open_channel(pool, sending ? "full" : "empty", 4);
	struct bp_buf buf = alloc_filled(pool, 8, 0);

	step_done(f);
	return -(sending ? bp_send(channel, buf.handle, -1) : bp_recv(channel, &buf, -1));
}

enum {
	N_SLEEPERS = 4
};

static void start_sleepers(struct fixture *f, bool sending, pid_t *sleepers)
{
	f->board->values[0] = sending;
	f->board->step = 0;
	for (unsigned i = 0; i < N_SLEEPERS; i++) {
		sleepers[i] = test_fork(block, f);
		step_await(f, i + 1);
		await_sleep(sleepers[i]);
	}
}

static void join_sleepers(const pid_t *sleepers, int error)
{
	for (unsigned i = 0; i < N_SLEEPERS; i++)
		test_equal(test_wait(sleepers[i]), W_EXITCODE(error, 0));
}

POOL_TEST(test_batch_and_removal_wake_every_sleeper)
{
	bp_channel *empty = open_channel(f->pool, "empty", N_SLEEPERS);
	bp_channel *full = open_channel(f->pool, "full", N_SLEEPERS);
	bp_handle handles[N_SLEEPERS];
	struct bp_buf bufs[N_SLEEPERS];
	pid_t sleepers[N_SLEEPERS];
	size_t n = 0;

	for (unsigned i = 0; i < N_SLEEPERS; i++) {
		handles[i] = alloc_number(f->pool, i);
		test_ok(send_number(f->pool, full, i, 0));
	}
	start_sleepers(f, false, sleepers);
	test_ok(bp_send_batch(empty, handles, N_SLEEPERS, &n, 0));
	join_sleepers(sleepers, 0);
	start_sleepers(f, true, sleepers);
	test_ok(bp_recv_batch(full, bufs, N_SLEEPERS, &n, 0));
	join_sleepers(sleepers, 0);

	start_sleepers(f, false, sleepers);
	test_ok(bp_channel_remove(f->pool, "empty"));
	join_sleepers(sleepers, EPIPE);
	start_sleepers(f, true, sleepers);
	test_ok(bp_channel_remove(f->pool, "full"));
	join_sleepers(sleepers, EPIPE);
	test_await_live(f->pool, N_SLEEPERS);
}

static bool is_readable(int fd, int timeout_ms)
{
	struct pollfd watched = { .fd = fd, .events = POLLIN };

	return poll(&watched, 1, timeout_ms) == 1 && watched.revents == POLLIN;
}

static int channel_fd(bp_channel *channel, enum bp_channel_event event)
{
	int fd = -1;

	test_ok(bp_channel_fd(channel, event, &fd));
	return fd;
}

POOL_TEST(test_descriptors_follow_the_channel)
{
	const size_t n_descriptors = proc_count(getpid(), "fd");
	bp_channel *watched = open_channel(f->pool, "one", 1);
	bp_channel *other = open_channel(f->pool, "one", 1);
	struct bp_buf buf;
	int fd = -1;

	/* A message that came before the descriptor counts too. */
	test_ok(send_number(f->pool, other, 1, 0));

	const int message = channel_fd(watched, BP_CHANNEL_MESSAGE);
	const int room = channel_fd(watched, BP_CHANNEL_ROOM);

	test_equal(channel_fd(watched, BP_CHANNEL_MESSAGE), message);
	test_equal(bp_channel_fd(watched, 2, &fd), -EINVAL);
	for (unsigned i = 0; i < 3; i++) {
		test_true(is_readable(message, PATIENCE_MS));
		test_equal(send_number(f->pool, watched, 2, 0), -EAGAIN);
		test_true(!is_readable(room, 2));
		test_true(is_readable(message, 0));

		test_equal(recv_number(f->pool, other, 0), 1);
		test_true(is_readable(room, PATIENCE_MS));
		test_equal(bp_recv(watched, &buf, 0), -EAGAIN);
		test_true(!is_readable(message, 2));
		if (i < 2)
			test_ok(send_number(f->pool, other, 1, 0));
	}

	test_ok(bp_channel_remove(f->pool, "one"));
	test_true(is_readable(message, PATIENCE_MS));
	test_equal(bp_recv(watched, &buf, 0), -EPIPE);
	bp_channel_close(watched);
	test_equal(proc_count(getpid(), "fd"), n_descriptors);
}

enum {
	N_ECHOES = 2000
};

static int echo(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	bp_channel *requests = open_channel(pool, "requests", 3);
	bp_channel *replies = open_channel(pool, "replies", 2);

	for (unsigned i = 0; i < N_ECHOES; i++)
		test_ok(send_number(pool, replies, recv_number(pool, requests, -1), -1));
	return 0;
}

static void run_event_loop(struct fixture *f, uint32_t mode)
{
	const pid_t child = test_fork(echo, f);
	bp_channel *channels[] = { [BP_CHANNEL_MESSAGE] = open_channel(f->pool, "replies", 2),
				   [BP_CHANNEL_ROOM] = open_channel(f->pool, "requests", 3) };
	int loop = epoll_create1(EPOLL_CLOEXEC);
	struct epoll_event event;
	struct bp_buf buf;

	for (enum bp_channel_event i = BP_CHANNEL_MESSAGE; i <= BP_CHANNEL_ROOM; i++) {
		event = (struct epoll_event){ .events = EPOLLIN | mode, .data.u32 = i };
		test_ok(epoll_ctl(loop, EPOLL_CTL_ADD, channel_fd(channels[i], i), &event));
	}
	for (uint64_t n_sent = 0, n_received = 0; n_received < N_ECHOES;) {
		test_equal(epoll_wait(loop, &event, 1, PATIENCE_MS), 1);

		bp_channel *channel = channels[event.data.u32];

		if (event.data.u32 == BP_CHANNEL_MESSAGE) {
			while (bp_recv(channel, &buf, 0) == 0)
				test_equal(take_number(f->pool, &buf), n_received++);
			continue;
		}
		while (n_sent < N_ECHOES && send_number(f->pool, channel, n_sent, 0) == 0)
			n_sent++;
		/* Closing the channel takes its descriptor out of the loop. */
		if (n_sent == N_ECHOES)
			bp_channel_close(channel);
	}
	test_join(child);
	bp_channel_close(channels[BP_CHANNEL_MESSAGE]);
	bp_closep(&loop);
}

POOL_TEST(test_event_loop_misses_nothing)
{
	run_event_loop(f, 0);
	run_event_loop(f, EPOLLET);
}
