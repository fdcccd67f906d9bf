/* Handing buffers over to a child: bp_connect_child() and the lease's descriptor. */
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>

#include "tests/harness/fixture.h"

enum {
	KEY = 7
};

struct handover {
	const struct fixture *f;
	bp_pool *parent, *child;
	bp_channel *channel;
	struct bp_buf buf;
};

static struct handover prepare(const struct fixture *f, bp_pool *parent, struct bp_buf buf)
{
	struct handover to = { .f = f, .parent = parent };

	test_ok(bp_connect_child(parent, &to.child));
	test_ok(bp_retain(to.child, buf.handle, &to.buf));
	test_true(to.buf.data == buf.data);
	to.channel = open_channel(to.child, "results", 4);
	return to;
}

static int check_and_report(void *argument)
{
	const struct handover *from = argument;

	test_equal(bp_release(from->parent, from->buf.handle), -ECHILD);
	bp_close(from->parent);
	step_await(from->f, 1);
	test_true(test_verify(from->buf.data, from->buf.size, KEY));
	test_ok(send_number(from->child, from->channel, KEY, 0));
	return 0;
}

POOL_TEST(test_child_keeps_buffers_that_the_parent_drops)
{
	bp_pool *parent = test_connect(f->daemon);
	struct handover to = prepare(f, parent, alloc_filled(parent, CHUNK_BYTES, KEY));
	const pid_t pid = test_fork(check_and_report, &to);

	test_equal(bp_release(to.child, to.buf.handle), -ECHILD);
	bp_close(to.child);
	test_true(test_verify(to.buf.data, to.buf.size, KEY));
	bp_close(parent);

	struct hoard hoard = hoard_gather(f->pool, CHUNK_BYTES, POOL_BYTES / CHUNK_BYTES);
	test_equal(hoard.n, POOL_BYTES / CHUNK_BYTES - 1);
	hoard_release(&hoard);

	step_done(f);
	test_join(pid);
	test_equal(recv_number(f->pool, open_channel(f->pool, "results", 4), 0), KEY);
	test_await_live(f->pool, 0);
}

static int pass_on(void *argument)
{
	const struct handover *from = argument;
	struct handover to = prepare(from->f, from->child, from->buf);
	const pid_t pid = test_fork(check_and_report, &to);

	bp_close(to.child);
	bp_close(from->child);
	step_done(from->f);
	test_join(pid);
	return 0;
}

POOL_TEST(test_grandchild_has_the_same_addresses)
{
	struct handover to = prepare(f, f->pool, alloc_filled(f->pool, 100, KEY));

	test_ok(bp_release(f->pool, to.buf.handle));
	test_join(test_fork(pass_on, &to));
	bp_close(to.child);
	test_equal(recv_number(f->pool, open_channel(f->pool, "results", 4), 0), KEY);
	test_await_live(f->pool, 0);
}

static int expect_no_connection(void *argument)
{
	const struct handover *from = argument;

	test_equal(bp_release(from->child, from->buf.handle), -ECHILD);
	return 0;
}

static void *fork_in_thread(void *argument)
{
	test_join(test_fork(expect_no_connection, argument));
	return NULL;
}

POOL_TEST(test_another_threads_fork_does_not_take_it)
{
	struct handover to = prepare(f, f->pool, alloc_filled(f->pool, 100, KEY));
	pthread_t thread;

	test_ok(pthread_create(&thread, NULL, fork_in_thread, &to));
	test_ok(pthread_join(thread, NULL));
	test_ok(bp_release(to.child, to.buf.handle));
	bp_close(to.child);
	test_true(test_verify(to.buf.data, to.buf.size, KEY));
}

POOL_TEST(test_closing_the_parent_first_ends_it)
{
	bp_pool *parent = test_connect(f->daemon), *other = NULL;
	const struct handover to = prepare(f, parent, alloc_filled(parent, 100, KEY));

	test_equal(bp_connect_child(to.child, &other), -EINVAL);
	bp_close(parent);
	test_equal(bp_release(to.child, to.buf.handle), -ECHILD);
	bp_close(to.child);
	test_await_live(f->pool, 0);
}

POOL_TEST(test_another_pool_at_the_socket_is_told_apart)
{
	struct bp_pool_id first, same, other;
	bp_pool *pool = test_connect(f->daemon);

	test_ok(bp_get_pool_id(f->pool, &first));
	test_ok(bp_get_pool_id(pool, &same));
	test_equal_bytes(&first, &same, sizeof(first));
	bp_close(pool);

	test_daemon_stop(f->daemon, SIGTERM);
	test_equal(bp_connect_child(f->pool, &pool), -ENOENT);
	test_daemon_restart(f->daemon);
	test_equal(bp_connect_child(f->pool, &pool), -EREMCHG);

	pool = test_connect(f->daemon);
	test_ok(bp_get_pool_id(pool, &other));
	test_true(memcmp(&first, &other, sizeof(first)) != 0);
	bp_close(pool);
}

POOL_TEST(test_copy_of_the_lease_keeps_the_buffers)
{
	bp_pool *pool = test_connect(f->daemon);
	const bp_handle handle = alloc_filled(pool, 100, KEY).handle;
	int fd = -1;

	test_equal(bp_get_lease_fd(pool, NULL), -EINVAL);
	test_ok(bp_get_lease_fd(pool, &fd));
	const int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
	bp_close(pool);
	assert_whole(f->pool, handle, KEY);
	test_ok(close(copy));
	test_await_live(f->pool, 0);
}
