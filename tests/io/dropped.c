/*
 * The kernel drops a completion if the queue is full and it has no memory to keep more. That cannot
 * be brought about at will, so these tests take a result from the queue and count it as it would.
 */
#include <sys/syscall.h>

#include "client/io/ring/ring.h"
#include "tests/io/fixture.h"

enum {
	LOST = 1,
	ASLEEP,
	LATER
};

static void start(struct io_fixture *f, uint32_t n_recv_buffers)
{
	io_need_uring();
	test_daemon_start(f->daemon, "--size", "16M", NULL);
	io_connect(f);
	io_open_ring(f, (struct bp_ring_options){ .n_recv_buffers = n_recv_buffers });
	if (!f->ring->engine->uring)
		io_need_locked_memory(io_stats(f));
}

static void steal_result(bp_ring *ring)
{
	struct io_uring_cqe *cqe;

	test_ok(bp_ring_submit(ring));
	test_ok(io_uring_wait_cqe(ring->engine->uring, &cqe));
	io_uring_cqe_seen(ring->engine->uring, cqe);
}

static void count_drop(bp_ring *ring)
{
	++*ring->engine->uring->cq.koverflow;
}

/* The operation then has the only reference. */
static bp_handle queue_read(struct io_fixture *f, int fd, int64_t offset, uint64_t tag)
{
	const struct bp_buf buf = io_alloc(f, 1000);

	test_ok(bp_ring_read(f->ring, fd, &buf, offset, 0, tag));
	io_release(f, buf);
	return buf.handle;
}

static int wait_for_ever(bp_ring *ring)
{
	struct bp_completion done;

	return bp_ring_wait(ring, &done, 1, &(size_t){ 0 }, -1);
}

/* What the ring has kept comes back when the connection ends. */
static void assert_kept_until_the_end(struct io_fixture *f, uint64_t n_buffers)
{
	test_equal(test_stats(f->pool).live_buffers, n_buffers);
	bp_close(f->pool);
	io_connect(f);
	test_await_live(f->pool, 0);
}

IO_TEST_ALONE(test_no_call_waits_for_a_dropped_result)
{
	struct bp_buf kept;
	int ends[2];

	start(f, 2);
	io_unix_pair(f, ends, SOCK_STREAM);
	queue_read(f, ends[0], BP_IO_STREAM, ASLEEP);

	const bp_handle lost = queue_read(f, io_file(f, 1000, 1), 0, LOST);

	steal_result(f->ring);
	count_drop(f->ring);
	queue_read(f, ends[1], BP_IO_STREAM, LATER);
	for (int i = 0; i < 2; i++) {
		test_equal(wait_for_ever(f->ring), -EBADR);
		test_equal(bp_ring_submit(f->ring), -EBADR);
		test_equal(bp_ring_cancel(f->ring, LOST), -EBADR);
		test_equal(bp_ring_cancel_fd(f->ring, ends[0]), -EBADR);
	}
	io_close_ring(f);
	test_ok(bp_retain(f->pool, lost, &kept));
	assert_kept_until_the_end(f, 1);
}

IO_TEST_ALONE(test_a_stream_does_not_go_on_after_a_gap)
{
	int ends[2];

	start(f, 4);
	io_unix_pair(f, ends, SOCK_STREAM);
	test_ok(bp_ring_recv(f->ring, ends[0], BP_IO_REPEAT, LOST));
	io_write_pattern(ends[1], 10, 1);
	steal_result(f->ring);
	count_drop(f->ring);
	io_write_pattern(ends[1], 10, 2);
	test_true(io_is_readable(f->ring->engine->fd, PATIENCE_MS));
	test_equal(wait_for_ever(f->ring), -EBADR);

	/* The receive itself is seen to end, so the kernel has none of the buffers. */
	io_close_ring(f);
	assert_kept_until_the_end(f, 0);
}

IO_TEST_ALONE(test_receive_buffers_stay_while_a_receive_may_run)
{
	int ends[2];

	start(f, 4);
	io_unix_pair(f, ends, SOCK_STREAM);
	test_ok(bp_ring_recv(f->ring, ends[0], 0, LOST));
	io_write_pattern(ends[1], 10, 1);
	steal_result(f->ring);
	count_drop(f->ring);
	io_close_ring(f);
	assert_kept_until_the_end(f, 4);
}

IO_TEST_ALONE(test_closing_the_connection_does_not_wait_for_it_either)
{
	start(f, 0);
	queue_read(f, io_file(f, 1000, 1), 0, LOST);
	steal_result(f->ring);
	count_drop(f->ring);
	f->ring = NULL;
	assert_kept_until_the_end(f, 1);
}

static void *wait_under_a_filter(void *ring)
{
	test_forbid(SYS_io_uring_enter, EBADR);
	test_equal(wait_for_ever(ring), -EBADR);
	return NULL;
}

/* The filter ends with its thread, so the error comes once, as it does from the kernel. */
IO_TEST_ALONE(test_the_error_is_remembered)
{
	pthread_t thread;

	start(f, 0);
	queue_read(f, io_file(f, 1000, 1), 0, LOST);
	steal_result(f->ring);
	test_ok(pthread_create(&thread, NULL, wait_under_a_filter, f->ring));
	test_ok(pthread_join(thread, NULL));
	test_equal(wait_for_ever(f->ring), -EBADR);
	io_close_ring(f);
	assert_kept_until_the_end(f, 1);
}
