/* Structures of the sizes that programs of release 0.2, and of a later release, pass. */
#include <string.h>

#include "tests/message/support.h"

#define OLD_MSG_SIZE offsetof(struct bp_msg, sequence)
#define OLD_OPTIONS_SIZE offsetof(struct bp_endpoint_options, durable)
#define GARBAGE 0xa5

/* Puts garbage where a program of 0.2 has whatever follows its structure. */
static struct bp_msg as_old(struct bp_msg msg)
{
	memset((char *)&msg + OLD_MSG_SIZE, GARBAGE, sizeof(msg) - OLD_MSG_SIZE);
	return msg;
}

static int recv_old(bp_endpoint *endpoint, struct bp_msg *msg)
{
	*msg = as_old((struct bp_msg){ 0 });

	const int r = bp_endpoint_recv(endpoint, msg, OLD_MSG_SIZE, 0);
	for (size_t i = OLD_MSG_SIZE; i < sizeof(*msg); i++)
		test_equal(((const uint8_t *)msg)[i], GARBAGE);
	return r;
}

static bp_endpoint *open_old(bp_pool *pool, const char *name, enum bp_role role)
{
	struct bp_endpoint_options options = { .role = role };
	bp_endpoint *endpoint = NULL;

	memset((char *)&options + OLD_OPTIONS_SIZE, GARBAGE, sizeof(options) - OLD_OPTIONS_SIZE);
	test_ok(bp_endpoint_open(pool, name, &options, OLD_OPTIONS_SIZE, &endpoint));
	return endpoint;
}

POOL_TEST(test_nothing_past_an_old_structure_is_read_or_written)
{
	bp_endpoint *subscriber = open_old(f->pool, "t", BP_SUBSCRIBER);
	bp_endpoint *caller = open_old(f->pool, "c", BP_CALLER);
	bp_endpoint *worker = open_old(f->pool, "c", BP_WORKER);
	struct bp_msg msg = as_old(make_msg(f->pool, 1));
	uint64_t id;

	test_ok(bp_endpoint_send(open_old(f->pool, "t", BP_PUBLISHER), &msg, OLD_MSG_SIZE, 0));
	test_ok(recv_old(subscriber, &msg));
	test_ok(bp_request_send(caller, &msg, OLD_MSG_SIZE, &id, 0));
	test_ok(recv_old(worker, &msg));
	test_ok(bp_reply(worker, &msg, OLD_MSG_SIZE));
	test_ok(bp_job_ack(worker, msg.job));
	test_ok(recv_old(caller, &msg));
	test_equal(msg.request, id);
	test_equal(finish(f->pool, caller, &msg), 1);

	/* The structure has no `error`, so an error must not look like a reply. */
	id = ask(f->pool, caller, 2);
	test_ok(bp_channel_purge(f->pool, "c", NULL));
	test_equal(recv_old(caller, &msg), -EREMOTEIO);
	test_equal(msg.request, id);
	test_equal(bp_endpoint_recv(worker, &msg, OLD_MSG_SIZE - 1, 0), -EINVAL);
	assert_nothing_left(f->pool);
}

POOL_TEST(test_a_batch_of_later_structures_has_their_stride)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *receiver = OPEN(f->pool, "c", BP_RECEIVER);
	struct {
		struct bp_msg msg;
		uint64_t unknown;
	} later[] = { { make_msg(f->pool, 1), 0 }, { make_msg(f->pool, 2), 0 } };
	size_t n = 0;

	test_ok(bp_endpoint_send_batch(sender, &later->msg, sizeof(*later), 2, &n, 0));
	memset(later, GARBAGE, sizeof(later));
	test_ok(bp_endpoint_recv_batch(receiver, &later->msg, sizeof(*later), 2, &n, 0, 0));
	test_equal(n, 2);
	for (unsigned i = 0; i < 2; i++) {
		test_equal(later[i].unknown, 0);
		test_equal(finish(f->pool, receiver, &later[i].msg), i + 1);
	}
}
