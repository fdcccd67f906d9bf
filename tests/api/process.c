/* What a process may do to itself while it is connected: fork, exec, exit, close everything. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "tests/harness/fixture.h"

enum {
	N_REUSED_FDS = 64
};

struct inheritance {
	const struct fixture *f;
	bp_channel *channel;
	bp_handle handle;
};

static int refuse_name(void *context, const char *name, bp_handle handle, size_t size)
{
	(void)context;
	test_fail("listed %s, handle %lx, of %zu bytes", name, handle, size);
}

static int use_inherited(void *argument)
{
	const struct inheritance *from = argument;
	bp_pool *pool = from->f->pool;
	bp_allocator *allocator = NULL;
	bp_channel *channel = NULL;
	struct bp_handle_info info;
	struct bp_stats stats;
	struct bp_buf buf;
	size_t n = 0;
	int fd = -1;

	const int results[] = {
		bp_alloc(pool, 16, &buf),
		bp_alloc(pool, 2 * CHUNK_BYTES, &buf),
		bp_alloc_zeroed(pool, 16, &buf),
		bp_retain(pool, from->handle, &buf),
		bp_release(pool, from->handle),
		bp_lookup(pool, from->handle, &buf),
		bp_set_size(pool, from->handle, 1),
		bp_handle_decode(pool, from->handle, &info, sizeof(info)),
		bp_get_stats(pool, &stats, sizeof(stats)),
		bp_trim(pool),
		bp_channel_open(pool, "other", 1, &channel),
		bp_channel_remove(pool, "queue"),
		bp_send(from->channel, from->handle, -1),
		bp_send_range(from->channel, from->handle, 0, 1, -1),
		bp_send_batch(from->channel, &from->handle, 1, &n, -1),
		bp_recv(from->channel, &buf, -1),
		bp_recv_batch(from->channel, &buf, 1, &n, -1),
		bp_channel_fd(from->channel, BP_CHANNEL_MESSAGE, &fd),
		bp_name_put(pool, "name", from->handle, 0),
		bp_name_get(pool, "name", &buf),
		bp_name_remove(pool, "name"),
		bp_name_list(pool, refuse_name, NULL),
		bp_allocator_open(pool, BP_ALLOCATOR_POOLED_DIRECT, NULL, 0, &allocator),
	};

	for (size_t i = 0; i < BP_ARRAY_SIZE(results); i++)
		if (results[i] != -ECHILD)
			test_fail("call %zu gave %d", i, results[i]);

	/* The new mapping may lie where the old one did, and closing the old must leave it. */
	bp_pool *fresh = test_connect(from->f->daemon);

	bp_channel_close(from->channel);
	bp_close(pool);
	assert_whole(fresh, from->handle, 1);
	test_ok(send_number(fresh, open_channel(fresh, "queue", 2), 7, 0));
	bp_close(fresh);
	return 0;
}

POOL_TEST(test_child_of_a_fork_must_connect_afresh)
{
	struct inheritance inheritance = {
		.f = f,
		.channel = open_channel(f->pool, "queue", 2),
		.handle = alloc_filled(f->pool, 100, 1).handle,
	};

	fill_caches(f->pool);

	const uint64_t cached_bytes = test_stats(f->pool).cached_bytes;

	test_join(test_fork(use_inherited, &inheritance));
	test_equal(test_stats(f->pool).cached_bytes, cached_bytes);
	test_equal(recv_number(f->pool, inheritance.channel, 0), 7);
	assert_whole(f->pool, inheritance.handle, 1);
	test_ok(bp_release(f->pool, inheritance.handle));
	assert_whole_budget(f->pool, CHUNK_BYTES);
}

static int hold_fork_and_exit(void *argument)
{
	const struct fixture *f = argument;

	alloc_number(test_connect(f->daemon), 0);

	/* Not test_fork(), whose child would die with this process. */
	const pid_t heir = fork();

	test_true(heir >= 0);
	if (heir == 0)
		step_await(f, 1);
	else
		f->board->values[0] = (uint64_t)heir;
	return 0;
}

POOL_TEST(test_living_child_does_not_keep_its_parents_buffers)
{
	test_ok(prctl(PR_SET_CHILD_SUBREAPER, 1));
	test_join(test_fork(hold_fork_and_exit, f));
	test_await_live(f->pool, 0);
	step_done(f);
	test_join((pid_t)f->board->values[0]);
	test_ok(prctl(PR_SET_CHILD_SUBREAPER, 0));
}

static uint64_t inheritable_fds(void)
{
	uint64_t fds = 0;

	for (int fd = 0; fd < 64; fd++)
		if (fcntl(fd, F_GETFD) == 0)
			fds |= UINT64_C(1) << fd;
	return fds;
}

static int hold_and_exec(void *argument)
{
	const struct fixture *f = argument;
	const uint64_t before = inheritable_fds();
	bp_pool *pool = test_connect(f->daemon);
	int fd = -1;

	fill_caches(pool);
	alloc_number(pool, 0);
	test_ok(bp_channel_fd(open_channel(pool, "watched", 1), BP_CHANNEL_MESSAGE, &fd));
	test_equal(inheritable_fds(), before);
	step_done(f);
	return execlp("sleep", "sleep", "600", NULL);
}

POOL_TEST(test_exec_gives_everything_back)
{
	const pid_t child = test_fork(hold_and_exec, f);

	step_await(f, 1);
	test_await_live(f->pool, 0);
	test_eventually(test_stats(f->pool).cached_bytes == 0);
	await_sleep(child);
}

/* Makes sure that each number still is the socket that was put there, and that nobody used it. */
static int assert_fds_undisturbed(void *argument)
{
	const ino_t *inodes = argument;
	struct stat status;
	char text[8];

	for (int fd = STDERR_FILENO + 1; fd < STDERR_FILENO + 1 + N_REUSED_FDS; fd++) {
		test_ok(fstat(fd, &status));
		test_equal(status.st_ino, *inodes++);
		test_equal(recv(fd, text, sizeof(text), MSG_PEEK | MSG_DONTWAIT), sizeof("mine"));
	}
	return 0;
}

static void reuse_fds(ino_t *inodes)
{
	struct stat status;
	int ends[2];

	for (size_t i = 0; i < N_REUSED_FDS; i++) {
		if (i % 2 == 0)
			test_ok(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
		test_equal(write(ends[i % 2], "mine", sizeof("mine")), sizeof("mine"));
		test_ok(fstat(ends[i % 2], &status));
		inodes[i] = status.st_ino;
	}
}

enum {
	REUSE_NUMBERS = 1,
	GO_ON = 2
};

static int close_every_descriptor(void *argument)
{
	const struct fixture *f = argument;
	const uint64_t plan = f->board->values[1];
	bp_pool *pool = test_connect(f->daemon);
	const bp_handle handle = alloc_filled(pool, 100, 1).handle;
	ino_t inodes[N_REUSED_FDS];

	closefrom(STDERR_FILENO + 1);
	if (plan & REUSE_NUMBERS)
		reuse_fds(inodes);
	f->board->values[0] = handle;
	step_done(f);

	step_await(f, 2);
	if (plan & REUSE_NUMBERS)
		test_join(test_fork(assert_fds_undisturbed, inodes));
	if (plan & GO_ON) {
		test_ok(bp_release(pool, handle));
		assert_whole_budget(pool, CHUNK_BYTES);
		test_ok(bp_trim(pool));
	}
	bp_close(pool);
	return plan & REUSE_NUMBERS ? assert_fds_undisturbed(inodes) : 0;
}

POOL_TEST(test_closing_every_descriptor_is_safe)
{
	for (uint64_t plan = 0; plan <= (REUSE_NUMBERS | GO_ON); plan++) {
		f->board->step = 0;
		f->board->values[1] = plan;

		const pid_t child = test_fork(close_every_descriptor, f);

		/* The check has the daemon look for dead clients first. */
		step_await(f, 1);
		test_check(f->daemon);
		assert_whole(f->pool, f->board->values[0], 1);
		step_done(f);
		test_join(child);
		test_await_live(f->pool, 0);
	}
}

static int run_without_standard_streams(void *argument)
{
	const struct fixture *f = argument;

	close(STDIN_FILENO);
	close(STDOUT_FILENO);

	bp_pool *pool = test_connect(f->daemon);
	static const char noise[4096] = "what a program prints must not reach the region";

	/* Should the library have taken these numbers, the teardown's check finds the damage. */
	(void)!write(STDIN_FILENO, noise, sizeof(noise));
	(void)!write(STDOUT_FILENO, noise, sizeof(noise));
	assert_whole_budget(pool, CHUNK_BYTES);
	return 0;
}

POOL_TEST(test_closed_standard_streams_are_left_closed)
{
	test_join(test_fork(run_without_standard_streams, f));
}
