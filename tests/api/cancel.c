/* Cancel tokens, with which one thread ends another's wait. */
#include <pthread.h>

#include "tests/harness/fixture.h"
#include "tests/harness/numbers.h"

enum call {
	RECEIVE,
	SEND,
	PLAIN_RECEIVE,
	SELECT,
	POLL,
	ALLOCATE,
	AWAIT_NAME,
	CALLS
};

/* A connection on which every kind of call would wait. */
struct scene {
	bp_pool *pool;
	bp_endpoint *empty, *full;
	bp_channel *plain;
	bp_poll *set;
	struct bp_msg msg;
};

static struct scene make_scene(bp_pool *pool)
{
	struct scene scene = { .pool = pool,
			       .empty = OPEN(pool, "empty", BP_RECEIVER),
			       .full = OPEN(pool, "full", BP_SENDER, .capacity = 1),
			       .plain = open_channel(pool, "empty", 1),
			       .msg = make_msg(pool, 1) };

	test_ok(bp_poll_open(pool, &scene.set));
	test_ok(put(pool, scene.full, 2, 0));
	return scene;
}

static int make_call(const struct scene *scene, enum call call, int timeout_ms)
{
	struct bp_buf buf;

	switch (call) {
	case RECEIVE:
		return recv_error(scene->empty, timeout_ms);
	case SEND:
		return bp_endpoint_send(scene->full, &scene->msg, sizeof(scene->msg), timeout_ms);
	case PLAIN_RECEIVE:
		return bp_recv(scene->plain, &buf, timeout_ms);
	case SELECT:
		return bp_endpoint_select(&scene->empty, 1, &(size_t){ 0 }, timeout_ms);
	case POLL:
		return bp_poll_wait(scene->set, &(struct bp_poll_event){ 0 }, 1, &(size_t){ 0 },
				    timeout_ms);
	case ALLOCATE:
		return bp_alloc_wait(scene->pool, POOL_BYTES, &buf, timeout_ms);
	default:
		return bp_name_wait(scene->pool, "missing", &buf, timeout_ms);
	}
}

struct waiter {
	const struct scene *scene;
	enum call call;
	struct bp_cancel_token token;
	pthread_t thread;
	_Atomic pid_t id;
	_Atomic int result; /* 0 while it waits */
};

static void *run_waiter(void *argument)
{
	struct waiter *waiter = argument;

	bp_cancel_watch(&waiter->token);
	waiter->id = gettid();
	waiter->result = make_call(waiter->scene, waiter->call, -1);
	return NULL;
}

POOL_TEST(test_a_token_ends_one_threads_wait_and_no_other)
{
	const struct scene scene = make_scene(f->pool);

	for (enum call call = 0; call < CALLS; call++) {
		struct waiter waiters[] = { { .scene = &scene, .call = call },
					    { .scene = &scene, .call = call } };

		for (unsigned i = 0; i < 2; i++) {
			test_ok(pthread_create(&waiters[i].thread, NULL, run_waiter, &waiters[i]));
			test_eventually(waiters[i].id);
			await_sleep(waiters[i].id);
		}
		for (unsigned i = 0; i < 2; i++) {
			test_equal(waiters[i].result, 0);
			bp_cancel(&waiters[i].token);
			test_ok(pthread_join(waiters[i].thread, NULL));
			test_equal(waiters[i].result, -EINTR);
			test_equal(make_call(&scene, call, 1), -ETIMEDOUT);
		}
	}
}

POOL_TEST(test_a_cancelled_token_applies_for_as_long_as_it_is_watched)
{
	const struct scene scene = make_scene(f->pool);
	static struct bp_cancel_token token;

	bp_cancel(NULL);
	bp_cancel(&token);
	bp_cancel_watch(&token);
	for (enum call call = 0; call < CALLS; call++)
		test_equal(make_call(&scene, call, -1), -EINTR);

	/* A call that needs no wait still succeeds. */
	test_ok(put(f->pool, OPEN(f->pool, "empty", BP_SENDER), 3, -1));
	test_equal(get(f->pool, scene.empty), 3);

	bp_cancel_watch(NULL);
	test_equal(make_call(&scene, RECEIVE, 1), -ETIMEDOUT);
	token = (struct bp_cancel_token){ 0 };
	bp_cancel_watch(&token);
	test_equal(make_call(&scene, RECEIVE, 1), -ETIMEDOUT);
	bp_cancel_watch(NULL);
}
