#include "tests/message/support.h"

#include "client/endpoint/endpoint.h"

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
