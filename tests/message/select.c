/* Waiting for the first of several endpoints, and resuming an interrupted one. */
#include <stdio.h>

#include "client/endpoint/endpoint.h"
#include "tests/message/support.h"

struct choice {
	bp_endpoint *endpoints[BP_SELECT_MAX + 1];
	size_t n;
};

/* The index of the ready endpoint, or the error. */
static int choose(const struct choice *choice, int timeout_ms)
{
	size_t index = SIZE_MAX;
	const int r = bp_endpoint_select(choice->endpoints, choice->n, &index, timeout_ms);

	return r < 0 ? r : (int)index;
}

static void *run_choice(void *argument)
{
	struct helper *helper = argument;

	helper->id = gettid();
	helper->result = choose(helper->argument, -1);
	return NULL;
}

/* As helper_start(), whose check for sleep knows only the wait on a single futex. */
static void start_choosing(struct helper *helper, struct choice *choice)
{
	*helper = (struct helper){ .argument = choice };
	test_ok(pthread_create(&helper->thread, NULL, run_choice, helper));
	test_eventually(helper->id);
	await_sleep(helper->id);
}

POOL_TEST(test_select_prefers_the_earlier_endpoint)
{
	struct choice choice = { { OPEN(f->pool, "urgent", BP_WORKER),
				   OPEN(f->pool, "t", BP_SUBSCRIBER),
				   OPEN(f->pool, "bulk", BP_RECEIVER) },
				 3 };
	bp_endpoint *senders[] = { OPEN(f->pool, "urgent", BP_SENDER),
				   OPEN(f->pool, "t", BP_PUBLISHER),
				   OPEN(f->pool, "bulk", BP_SENDER) };

	test_equal(choose(&choice, 0), -EAGAIN);
	test_equal(choose(&choice, 1), -ETIMEDOUT);
	for (unsigned i = 3; i-- > 0;) {
		put_all(f->pool, senders[i], 1, 2);
		test_equal(choose(&choice, 0), i);
	}
	for (unsigned i = 0; i < 6; i++) {
		test_equal(choose(&choice, -1), i / 2);
		test_equal(get(f->pool, choice.endpoints[i / 2]), 1 + i % 2);
	}
	test_equal(choose(&choice, 0), -EAGAIN);
}

static void wake_for_each_event(bp_pool *pool)
{
	bp_endpoint *sender = OPEN(pool, "c", BP_SENDER), *server = OPEN(pool, "r", BP_RECEIVER);
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER, .flags = BP_OPEN_HANGUP);
	struct choice choice = {
		{ OPEN(pool, "t", BP_SUBSCRIBER), OPEN(pool, "r", BP_CALLER), worker }, 3
	};
	struct helper waiter;

	start_choosing(&waiter, &choice);
	test_ok(put(pool, OPEN(pool, "t", BP_PUBLISHER), 1, 0));
	test_equal(helper_join(&waiter), 0);
	test_equal(get(pool, choice.endpoints[0]), 1);

	ask(pool, choice.endpoints[1], 1);
	start_choosing(&waiter, &choice);
	answer(pool, server, (struct bp_msg[]){ take(server) });
	test_equal(helper_join(&waiter), 1);
	test_equal(get(pool, choice.endpoints[1]), 2);

	test_ok(put(pool, sender, 1, 0));
	test_ok(RETRY(worker, take(worker).job, .delay_ms = 10));
	test_equal(choose(&choice, PATIENCE_MS), 2);
	test_equal(get(pool, worker), 1);

	start_choosing(&waiter, &choice);
	bp_interrupt(pool);
	test_equal(helper_join(&waiter), -EINTR);
	bp_resume(pool);

	start_choosing(&waiter, &choice);
	bp_endpoint_interrupt(worker);
	test_equal(helper_join(&waiter), -EINTR);
	bp_endpoint_resume(worker);

	start_choosing(&waiter, &choice);
	bp_endpoint_close(sender);
	test_equal(helper_join(&waiter), 2);
	test_equal(recv_error(worker, 0), -ESHUTDOWN);
}

POOL_TEST(test_select_wakes_for_each_kind_of_event)
{
	wake_for_each_event(f->pool);
}

static int wake_without_waitv(void *argument)
{
	const struct fixture *f = argument;

	test_forbid(BP_SYS_FUTEX_WAITV, ENOSYS);
	wake_for_each_event(test_connect(f->daemon));
	return 0;
}

POOL_TEST(test_select_works_on_a_kernel_without_futex_waitv)
{
	test_join(test_fork(wake_without_waitv, f));
}

POOL_TEST(test_select_takes_its_stated_number_of_endpoints_and_no_wrong_ones)
{
	struct choice choice = { .n = BP_SELECT_MAX + 1 };
	bp_pool *other = test_connect(f->daemon);
	struct helper waiter;
	char name[24];

	for (size_t i = choice.n; i-- > 0;) {
		(void)snprintf(name, sizeof(name), "%zu", i);
		choice.endpoints[i] = OPEN(f->pool, name, BP_RECEIVER, .capacity = 1);
	}
	test_equal(choose(&choice, 0), -EINVAL);
	choice.n--;
	start_choosing(&waiter, &choice);
	test_ok(put(f->pool, OPEN(f->pool, "126", BP_SENDER), 1, 0));
	test_equal(helper_join(&waiter), BP_SELECT_MAX - 1);

	test_equal(choose(&choice, -2), -EINVAL);
	test_equal(choose(&(struct choice){ .n = 0 }, 0), -EINVAL);
	test_equal(choose(&(struct choice){ .n = 1 }, 0), -EINVAL);
	choice.endpoints[1] = OPEN(f->pool, "1", BP_SENDER);
	test_equal(choose(&choice, 0), -EBADF);
	choice.endpoints[1] = OPEN(other, "1", BP_RECEIVER);
	test_equal(choose(&choice, 0), -EINVAL);
	bp_close(other);
}

POOL_TEST(test_an_interrupted_endpoint_can_be_resumed)
{
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER);
	bp_endpoint *subscriber = OPEN(f->pool, "t", BP_SUBSCRIBER);
	struct helper waiter;

	for (uint64_t number = 1; number <= 2; number++) {
		helper_start(&waiter, await_message, subscriber);
		bp_endpoint_interrupt(subscriber);
		test_equal(helper_join(&waiter), -EINTR);
		bp_resume(f->pool);
		test_equal(recv_error(subscriber, -1), -EINTR);

		bp_endpoint_resume(subscriber);
		helper_start(&waiter, await_message, subscriber);
		test_ok(put(f->pool, publisher, number, 0));
		test_equal(helper_join(&waiter), number);
	}
	bp_endpoint_resume(NULL);
}
