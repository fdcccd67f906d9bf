#include "tests/io/fixture.h"

#include <liburing.h>
#include <sys/resource.h>

int io_setup(void **state)
{
	struct io_fixture *f = malloc(sizeof(*f));

	test_true(f);
	*f = *(const struct io_fixture *)*state;
	*state = f;
	test_restart_alarm();
	io_connect(f);
	test_await_live(f->pool, 0);
	io_open_ring(f, (struct bp_ring_options){ 0 });
	return 0;
}

/* A child that is stuck on one of the descriptors ends with it. */
static void close_all(struct io_fixture *f)
{
	io_close_ring(f);
	while (f->n_fds > 0)
		bp_closep(&f->fds[--f->n_fds]);
}

int io_teardown(void **state)
{
	struct io_fixture *f = *state;

	close_all(f);

	const uint64_t n_live = test_stats(f->pool).live_buffers;

	bp_close(f->pool);
	free(f);
	test_equal(n_live, 0);
	return 0;
}

int io_setup_alone(void **state)
{
	struct io_fixture *f = calloc(1, sizeof(*f));
	void *daemon = NULL;

	test_true(f);
	*state = f;

	const int r = test_daemon_setup(&daemon);

	f->daemon = daemon;
	return r;
}

int io_teardown_alone(void **state)
{
	struct io_fixture *f = *state;
	void *daemon = f->daemon;

	close_all(f);
	bp_close(f->pool);
	free(f);
	return test_daemon_teardown(&daemon);
}

void io_connect(struct io_fixture *f)
{
	f->pool = test_connect(f->daemon);
}

void io_open_ring(struct io_fixture *f, struct bp_ring_options options)
{
	io_close_ring(f);
	options.flags |= f->ring_flags;
	test_ok(bp_ring_open(f->pool, &options, sizeof(options), &f->ring));
}

void io_close_ring(struct io_fixture *f)
{
	bp_ring_close(f->ring);
	f->ring = NULL;
}

struct bp_io_stats io_stats(struct io_fixture *f)
{
	struct bp_io_stats stats;

	test_ok(bp_ring_get_stats(f->ring, &stats, sizeof(stats)));
	return stats;
}

void io_need_uring(void)
{
	struct io_uring uring;
	const int r = io_uring_queue_init(1, &uring, 0);

	if (r < 0)
		test_skip("this host gives no io_uring: %s", strerror(-r));
	io_uring_queue_exit(&uring);
}

void io_need_locked_memory(struct bp_io_stats stats)
{
	if (stats.reason == BP_IO_REASON_MEMLOCK)
		test_skip("this user has too little locked memory left");
}

void io_limit_locked_memory(uint64_t bytes)
{
	test_ok(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){ bytes, bytes }));
	if (getuid() == 0)
		test_become(40000 + (uid_t)getpid() % 20000, 65534);
}

struct bp_buf io_alloc(struct io_fixture *f, size_t bytes)
{
	struct bp_buf buf;

	test_ok(bp_alloc(f->pool, bytes, &buf));
	return buf;
}

struct bp_buf io_alloc_filled(struct io_fixture *f, size_t bytes, uint64_t key)
{
	const struct bp_buf buf = io_alloc(f, bytes);

	test_fill(buf.data, bytes, key);
	return buf;
}

struct bp_buf io_slice(struct bp_buf buf, size_t offset, size_t bytes)
{
	buf.data = (uint8_t *)buf.data + offset;
	buf.size = bytes;
	return buf;
}

void io_release(struct io_fixture *f, struct bp_buf buf)
{
	test_ok(bp_release(f->pool, buf.handle));
}

void io_trim_to(struct io_fixture *f, uint64_t bytes)
{
	test_eventually(bp_trim(f->pool) == 0 && test_stats(f->pool).committed_bytes <= bytes);
}

struct bp_completion io_next(struct io_fixture *f)
{
	struct bp_completion done;
	size_t n = 0;

	test_ok(bp_ring_wait(f->ring, &done, 1, &n, PATIENCE_MS));
	test_equal(n, 1);
	return done;
}

struct bp_completion io_expect(struct io_fixture *f, uint64_t tag)
{
	const struct bp_completion done = io_next(f);

	test_equal(done.error, 0);
	test_equal(done.tag, tag);
	return done;
}

void io_expect_error(struct io_fixture *f, uint64_t tag, int error)
{
	const struct bp_completion done = io_next(f);

	test_equal(done.error, error);
	test_equal(done.tag, tag);
}

void io_expect_nothing(struct io_fixture *f)
{
	struct bp_completion done;
	size_t n = 0;

	test_equal(bp_ring_wait(f->ring, &done, 1, &n, IO_GLANCE_MS), -ETIMEDOUT);
}

void io_collect(struct io_fixture *f, struct bp_completion *done, size_t n)
{
	for (size_t i = 0; i < n; i++)
		done[i].tag = UINT64_MAX;
	for (size_t i = 0; i < n; i++) {
		const struct bp_completion next = io_next(f);

		test_between(next.tag, 0, n - 1);
		test_equal(done[next.tag].tag, UINT64_MAX);
		done[next.tag] = next;
	}
}

struct bp_completion io_next_by_polling(struct io_fixture *f)
{
	struct bp_completion done;
	size_t n;
	int fd = -1;
	int r;

	test_ok(bp_ring_fd(f->ring, &fd));
	do {
		test_true(io_is_readable(fd, PATIENCE_MS));
		r = bp_ring_wait(f->ring, &done, 1, &n, 0);
	} while (r == -EAGAIN);
	test_ok(r);
	return done;
}

void io_read_back(struct io_fixture *f, int fd, struct bp_buf range, uint64_t key)
{
	memset(range.data, 0, range.size);
	test_ok(bp_ring_read(f->ring, fd, &range, 0, 0, key));
	test_equal(io_expect(f, key).buf.size, range.size);
	test_true(test_verify(range.data, range.size, key));
}

struct reader {
	const struct test_daemon *daemon;
	bp_handle handle;
	uint64_t key;
};

static int look(void *argument)
{
	const struct reader *reader = argument;
	bp_pool *pool = test_connect(reader->daemon);
	struct bp_buf buf;

	test_true(bp_retain(pool, reader->handle, &buf) == 0);
	test_true(test_verify(buf.data, buf.size, reader->key));
	test_true(bp_release(pool, buf.handle) == 0);
	return 0;
}

void io_verify_elsewhere(struct io_fixture *f, struct bp_buf buf, uint64_t key)
{
	test_join(test_fork(look, &(struct reader){ f->daemon, buf.handle, key }));
}
