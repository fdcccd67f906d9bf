#include "tests/message/support.h"

#include <poll.h>

#include "client/alloc/quota.h"
#include "client/endpoint/endpoint.h"
#include "shm/message/envelope.h"

struct peer {
	const struct fixture *f;
	void (*body)(bp_pool *pool);
};

static int run_peer(void *argument)
{
	const struct peer *peer = argument;

	peer->body(test_connect(peer->f->daemon));
	step_done(peer->f);
	for (;;)
		pause();
	return 0;
}

pid_t start_peer(struct fixture *f, void (*body)(bp_pool *pool))
{
	const unsigned n_steps = f->board->step;
	const pid_t pid = test_fork(run_peer, &(struct peer){ f, body });

	step_await(f, n_steps + 1);
	return pid;
}

static void *run_helper(void *argument)
{
	struct helper *helper = argument;

	helper->id = gettid();
	helper->result = helper->body(helper->argument);
	helper->done = true;
	return NULL;
}

void helper_start(struct helper *helper, int (*body)(void *argument), void *argument)
{
	*helper = (struct helper){ .body = body, .argument = argument };
	test_ok(pthread_create(&helper->thread, NULL, run_helper, helper));
	test_eventually(helper->id && test_sleeps_on_region(helper->id));
}

int helper_join(struct helper *helper)
{
	test_ok(pthread_join(helper->thread, NULL));
	return helper->result;
}

int await_message(void *argument)
{
	bp_endpoint *endpoint = argument;
	struct bp_msg msg;
	const int r = bp_endpoint_recv(endpoint, &msg, sizeof(msg), -1);

	return r < 0 ? r : (int)finish(endpoint->pool, endpoint, &msg);
}

uint64_t ask(bp_pool *pool, bp_endpoint *caller, uint64_t number)
{
	const struct bp_msg msg = make_msg(pool, number);
	uint64_t id = 0;

	test_ok(bp_request_send(caller, &msg, sizeof(msg), &id, 0));
	return id;
}

void answer(bp_pool *pool, bp_endpoint *server, const struct bp_msg *request)
{
	struct bp_msg reply = make_msg(pool, msg_number(request) + 1);

	reply.request = request->request;
	test_ok(bp_reply(server, &reply, sizeof(reply)));
	finish(pool, server, request);
}

void assert_nothing_left(bp_pool *pool)
{
	const struct bp_message_tables *tables = bp_message_tables(&pool->region);

	assert_live(pool, 0);
	test_equal(bp_pool_held_bytes(pool), 0);
	for (uint32_t i = 0; i < bp_envelopes_end(tables); i++)
		test_equal(bp_owner_state(tables->envelopes[i].owner), BP_ENVELOPE_LOOSE);
}

int retry_with(bp_endpoint *worker, uint64_t job, const struct bp_retry_options *options)
{
	return bp_job_retry(worker, job, options, sizeof(*options));
}

void expire(bp_pool *pool, const char *channel, bp_endpoint *worker, uint64_t job)
{
	const uint64_t n_expired = describe(pool, channel).info.n_expired;

	test_ok(bp_job_extend(worker, job, 1));
	test_eventually(describe(pool, channel).info.n_expired > n_expired);
}

struct bp_opener_info find_opener(bp_pool *pool, const char *name, enum bp_role role)
{
	const struct description description = describe(pool, name);
	size_t i = 0;

	while (i < BP_ARRAY_SIZE(description.openers) && description.openers[i].role != role)
		i++;
	test_true(i < BP_ARRAY_SIZE(description.openers));
	return description.openers[i];
}

uint64_t ms_since(uint64_t start_ns)
{
	return (bp_now_ns() - start_ns) / BP_NS_PER_MS;
}

bp_poll *open_set(bp_pool *pool)
{
	bp_poll *set = NULL;

	test_ok(bp_poll_open(pool, &set));
	return set;
}

bool is_readable(bp_poll *set, int timeout_ms)
{
	struct pollfd watched = { .events = POLLIN };

	test_ok(bp_poll_fd(set, &watched.fd));
	return poll(&watched, 1, timeout_ms) == 1;
}
