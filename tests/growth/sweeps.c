/* What the daemon does in the background neither holds up requests nor comes to a halt. */
#include <signal.h>
#include <sys/epoll.h>
#include <sys/wait.h>

#include "client/core/pool.h"
#include "shm/region/doorbell.h"
#include "tests/harness/fixture.h"
#include "tests/harness/raw.h"

#define N_HOARDED 500000U

static int setup_roomy(void **state)
{
	if (fixture_setup(state) < 0)
		return -1;

	struct fixture *f = *state;
	fixture_start(f, "--size", "32M", "--max-order", "7", "--decay", "1h");
	return 0;
}

#define ROOMY_TEST(name) TEST_CASE(name, setup_roomy, fixture_teardown, struct fixture *f)

static int hoard_and_pause(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	struct bp_buf buf;

	for (unsigned i = 0; i < N_HOARDED; i++)
		test_ok(bp_alloc(pool, 16, &buf));
	step_done(f);
	return pause();
}

static void send_settle(int fd)
{
	Bp__Wire__Request request = BP__WIRE__REQUEST__INIT;

	request.body_case = BP__WIRE__REQUEST__BODY_SETTLE;
	request.settle = &(Bp__Wire__Settle)BP__WIRE__SETTLE__INIT;
	request.serial = UINT64_MAX - (uint64_t)fd;
	test_ok(bp_wire_send(fd, &request.base, NULL));
}

/*
 * The daemon meets a death, a request that waits for the sweep, and one for memory, in that order.
 */
ROOMY_TEST(test_memory_is_granted_during_a_sweep)
{
	const pid_t pid = test_fork(hoard_and_pause, f);
	bp_cleanup(bp_closep) int epoll_fd = epoll_create1(EPOLL_CLOEXEC);
	struct raw_client clients[2];
	struct epoll_event event;
	int status;

	for (unsigned i = 0; i < 2; i++) {
		test_ok(raw_attach(f->daemon, &clients[i]));
		event = (struct epoll_event){ EPOLLIN, { .u32 = i } };
		test_ok(epoll_ctl(epoll_fd, EPOLL_CTL_ADD, clients[i].fd, &event));
	}
	step_await(f, 1);
	test_ok(kill(f->daemon->pid, SIGSTOP));
	test_equal(waitpid(f->daemon->pid, &status, WUNTRACED), f->daemon->pid);
	test_kill(pid);
	send_settle(clients[0].fd);
	raw_send_huge(clients[1].fd, PAGE_BYTES);
	test_ok(kill(f->daemon->pid, SIGCONT));

	/* epoll lists sockets in the order in which they became ready. */
	test_equal(epoll_wait(epoll_fd, &event, 1, PATIENCE_MS), 1);
	test_equal(event.data.u32, 1);
	test_ok(raw_await_reply(clients[1].fd));
	test_ok(raw_await_reply(clients[0].fd));
	test_equal(test_stats(f->pool).live_buffers, 0);
	raw_close(&clients[0]);
	raw_close(&clients[1]);
}

/* The second joins the walk wherever it is by then, and must still get a whole lap. */
ROOMY_TEST(test_a_death_during_a_sweep_loses_nothing)
{
	const pid_t first = test_fork(hoard_and_pause, f), second = test_fork(hoard_and_pause, f);

	step_await(f, 2);
	test_kill(first);
	test_kill(second);
	test_ok(bp_pool_await_sweep(f->pool));
	test_equal(test_stats(f->pool).live_buffers, 0);
}

static bool is_flagged_empty(const bp_pool *observer, unsigned slot)
{
	return observer->region.clients[slot].flags & BP_CLIENT_EMPTY;
}

POOL_TEST(test_a_client_is_empty_until_it_can_hold_something)
{
	struct bp_buf buf = alloc_filled(f->pool, 100, 1);
	bp_channel *channel;

	test_ok(bp_name_put(f->pool, "name", buf.handle, 0));
	for (unsigned way = 0; way < 5; way++) {
		bp_pool *pool = test_connect(f->daemon);
		const unsigned slot = bp_token_slot(pool->region.token);

		test_stats(pool);
		test_true(is_flagged_empty(f->pool, slot));
		test_ok(way == 0   ? bp_alloc(pool, 100, &(struct bp_buf){ 0 })
			: way == 1 ? bp_alloc_wait(pool, 2 * CHUNK_BYTES, &(struct bp_buf){ 0 }, 1)
			: way == 2 ? bp_retain(pool, buf.handle, NULL)
			: way == 3 ? bp_name_get(pool, "name", &(struct bp_buf){ 0 })
				   : bp_channel_open(pool, "channel", 1, &channel));
		test_true(!is_flagged_empty(f->pool, slot));
		bp_close(pool);
		test_equal(test_stats(f->pool).live_buffers, 1);
	}
}

static int connect_and_die(void *argument)
{
	const struct fixture *f = argument;

	test_connect(f->daemon);
	return raise(SIGKILL);
}

static void use_and_close(const struct fixture *f, bool release)
{
	bp_pool *pool = test_connect(f->daemon);
	const struct bp_buf buf = alloc_filled(pool, 100, 1);

	if (release)
		test_ok(bp_release(pool, buf.handle));
	bp_close(pool);
}

/* Every walk frees a shared buffer that has no holder left, so one of those shows if it ran. */
POOL_TEST(test_no_walk_follows_a_client_that_held_nothing)
{
	const bp_handle handle = alloc_filled(f->pool, 100, 1).handle;
	_Atomic uint64_t *word = &f->pool->region.records[bp_handle_index(handle)].word;
	const uint64_t vacant = bp_word_make(handle, 0, BP_WORD_SHARED | BP_FORM_ENDING);

	*word = vacant;
	bp_close(test_connect(f->daemon));
	use_and_close(f, true);
	test_wait(test_fork(connect_and_die, f));
	test_ok(bp_pool_await_sweep(f->pool));
	test_equal(*word, vacant);
	test_equal(test_stats(f->pool).cached_bytes, 0);

	use_and_close(f, false);
	test_equal(test_stats(f->pool).live_buffers, 0);
}

/* Waits until decay has stopped its timer, with memory in use. */
static struct hoard hold_until_idle(struct fixture *f)
{
	struct hoard hoard = hoard_gather(f->pool, CHUNK_BYTES, 8);

	test_eventually(f->pool->region.header->asleep);
	usleep(50000);
	return hoard;
}

static void release_and_see_decay(struct fixture *f, struct hoard *hoard)
{
	hoard_release(hoard);
	test_eventually(test_stats(f->pool).committed_bytes <= CHUNK_BYTES);
}

/* It counts the ring so early that the daemon wakes, and falls asleep again, before the rest. */
BARE_TEST(test_a_client_stopped_while_it_rings_does_not_halt_decay)
{
	fixture_start(f, SMALL_POOL, "--decay", "10ms");

	struct hoard hoard = hold_until_idle(f);
	struct bp_header *header = f->pool->region.header;

	test_true(syscall(SYS_futex, &header->doorbell, FUTEX_WAKE_OP, INT_MAX, (long)INT_MAX,
			  &header->asleep, FUTEX_OP(FUTEX_OP_SET, 0, FUTEX_OP_CMP_NE, 0)) >= 0);
	release_and_see_decay(f, &hoard);
}

/* Such a client clears the flag, and only then wakes the daemon. */
BARE_TEST(test_nor_does_one_of_the_first_release)
{
	struct raw_client old;

	fixture_start(f, SMALL_POOL, "--decay", "10ms");
	test_ok(raw_attach(f->daemon, &old));

	struct hoard hoard = hold_until_idle(f);
	f->pool->region.header->asleep = 0;
	release_and_see_decay(f, &hoard);
	raw_close(&old);
}
