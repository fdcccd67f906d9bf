#include "tests/message/crash/actor.h"

static const struct {
	const char *name;
	struct bp_endpoint_options options;
} recipes[ACTOR_ENDS] = {
	[ACTOR_SENDER] = { JOBS,
			   { .role = BP_SENDER,
			     .capacity = JOBS_CAPACITY,
			     .max_bytes = 16 * (JOBS_CAPACITY - UINT64_C(1)),
			     .max_deliveries = 5,
			     .dead_letter = DEAD_JOBS } },
	[ACTOR_WORKER] = { JOBS, { .role = BP_WORKER } },
	[ACTOR_PUBLISHER] = { NEWS,
			      { .role = BP_PUBLISHER, .capacity = NEWS_CAPACITY, .history = 1 } },
	[ACTOR_LOSSLESS] = { NEWS, { .role = BP_SUBSCRIBER } },
	[ACTOR_LOSSY] = { NEWS,
			  { .role = BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST, .backlog = 3 } },
	[ACTOR_CALLER] = { CALLS, { .role = BP_CALLER, .capacity = 4 } },
	[ACTOR_SERVER] = { CALLS, { .role = BP_WORKER } },
};

bp_endpoint *actor_end(struct actor *actor, enum actor_end end)
{
	if (!actor->ends[end])
		actor->ends[end] =
			open_endpoint(actor->pool, recipes[end].name, &recipes[end].options);
	return actor->ends[end];
}

void actor_close(struct actor *actor, enum actor_end end)
{
	bp_endpoint_close(actor->ends[end]);
	actor->ends[end] = NULL;
	if (end == ACTOR_WORKER)
		actor->n_jobs = 0;
	else if (end == ACTOR_CALLER)
		actor->request = 0;
	else if (end == ACTOR_LOSSLESS || end == ACTOR_LOSSY)
		actor->last_read[end - ACTOR_LOSSLESS] = 0;
}

void actor_close_all(struct actor *actor)
{
	for (enum actor_end end = 0; end < ACTOR_ENDS; end++)
		actor_close(actor, end);
}

static struct journal_entry *entry_of(struct journal *journal, uint64_t number)
{
	test_true(number > 0 && number < JOURNAL_MAX);
	return &journal->entries[number];
}

/* A buffer that the sender holds too travels in a cell. */
static bool send_numbered(struct actor *actor, enum actor_end end, uint32_t number, bool shared)
{
	bp_endpoint *endpoint = actor_end(actor, end);
	const struct bp_msg msg = make_msg(actor->pool, number);

	if (shared)
		test_ok(bp_retain(actor->pool, msg.buf.handle, NULL));

	const int r = bp_endpoint_send(endpoint, &msg, sizeof(msg), 0);
	test_true(r == 0 || r == -EAGAIN);
	if (r < 0)
		entry_of(actor->journal, number)->marks |= JOURNAL_REFUSED;
	else
		entry_of(actor->journal, number)->marks |=
			end == ACTOR_SENDER ? JOURNAL_JOB : JOURNAL_PUBLISHED;
	for (int n = shared + (r < 0); n > 0; n--)
		test_ok(bp_release(actor->pool, msg.buf.handle));
	return r == 0;
}

bool actor_send(struct actor *actor, bool with_header, bool shared)
{
	const uint32_t number = journal_next(actor->journal, with_header);

	return number && send_numbered(actor, ACTOR_SENDER, number, shared);
}

static bool try_receive(bp_endpoint *endpoint, struct bp_msg *msg)
{
	const int r = bp_endpoint_recv(endpoint, msg, sizeof(*msg), 0);

	test_true(r == 0 || r == -EAGAIN);
	return r == 0;
}

void actor_note_job(struct journal *journal, const struct bp_msg *job)
{
	struct journal_entry *entry = entry_of(journal, msg_number(job));

	test_equal(entry->marks & (JOURNAL_DONE | JOURNAL_REFUSED), 0);
	test_true(atomic_exchange(&entry->deliveries, (uint16_t)job->deliveries) < job->deliveries);
	/* Whoever began to acknowledge it has died too early, so it is not yet excused. */
	entry->marks &= (uint8_t)~JOURNAL_ENDING;
	journal->n_redeliveries += job->deliveries > 1;
}

bool actor_take(struct actor *actor)
{
	if (actor->n_jobs == ACTOR_HAND ||
	    !try_receive(actor_end(actor, ACTOR_WORKER), &actor->hand[actor->n_jobs]))
		return false;
	actor_note_job(actor->journal, &actor->hand[actor->n_jobs++]);
	return true;
}

void actor_acknowledge(struct actor *actor)
{
	if (actor->n_jobs == 0)
		return;

	const struct bp_msg *job = &actor->hand[--actor->n_jobs];
	struct journal_entry *entry = entry_of(actor->journal, msg_number(job));
	entry->marks |= JOURNAL_ENDING;
	test_ok(bp_job_ack(actor->ends[ACTOR_WORKER], job->job));
	test_equal(atomic_fetch_or(&entry->marks, JOURNAL_DONE) & JOURNAL_DONE, 0);
}

void actor_return(struct actor *actor)
{
	if (actor->n_jobs > 0)
		test_ok(bp_job_return(actor->ends[ACTOR_WORKER], actor->hand[--actor->n_jobs].job));
}

bool actor_publish(struct actor *actor, bool shared)
{
	const uint32_t number = journal_next(actor->journal, test_random(&actor->random) % 2);

	if (!number)
		return false;
	entry_of(actor->journal, number)->predecessor = actor->last_published;
	if (!send_numbered(actor, ACTOR_PUBLISHER, number, shared))
		return false;
	actor->last_published = number;
	return true;
}

/* All subscribers agree on which message follows which, but for the gaps that they are told of. */
uint32_t actor_read(struct actor *actor, enum actor_end subscriber)
{
	uint32_t *last = &actor->last_read[subscriber - ACTOR_LOSSLESS], agreed = 0;
	struct bp_msg msg;

	if (!try_receive(actor_end(actor, subscriber), &msg))
		return 0;

	const uint32_t number = (uint32_t)finish(actor->pool, actor->ends[subscriber], &msg);
	test_equal(entry_of(actor->journal, number)->marks & JOURNAL_REFUSED, 0);
	test_true(subscriber == ACTOR_LOSSY || msg.n_missed == 0);
	if (*last && msg.n_missed == 0)
		test_true(atomic_compare_exchange_strong(
				  &entry_of(actor->journal, *last)->successor, &agreed, number) ||
			  agreed == number);
	*last = number;
	return number;
}

void actor_ask(struct actor *actor)
{
	if (actor->request)
		return;
	actor->asked = test_random(&actor->random) >> 1;

	const struct bp_msg msg = make_msg(actor->pool, actor->asked);
	const int r = bp_request_send(actor_end(actor, ACTOR_CALLER), &msg, sizeof(msg),
				      &actor->request, 0);
	if (r < 0) {
		test_equal(r, -EAGAIN);
		test_ok(bp_release(actor->pool, msg.buf.handle));
	}
}

bool actor_serve(struct actor *actor)
{
	bp_endpoint *server = actor_end(actor, ACTOR_SERVER);
	struct bp_msg request;

	if (!try_receive(server, &request))
		return false;

	struct bp_msg reply = make_msg(actor->pool, msg_number(&request) + 1);
	reply.request = request.request;
	test_ok(bp_reply(server, &reply, sizeof(reply)));
	finish(actor->pool, server, &request);
	return true;
}

void actor_collect(struct actor *actor)
{
	struct bp_msg reply;

	if (!try_receive(actor_end(actor, ACTOR_CALLER), &reply))
		return;
	test_equal(reply.request, actor->request);
	test_equal(finish(actor->pool, actor->ends[ACTOR_CALLER], &reply), actor->asked + 1);
	actor->request = 0;
	actor->journal->n_replies++;
}

void actor_cancel(struct actor *actor)
{
	if (actor->request)
		test_ok(bp_request_cancel(actor->ends[ACTOR_CALLER], actor->request));
	actor->request = 0;
}

/* Others may remove it at any moment, or drain it, and a client of 0.1 may take the topic's name.
 */
static void use_briefly(bp_pool *pool, const char *name, uint32_t in_role, uint32_t out_role,
			bool removes)
{
	bp_endpoint *ends[2] = { NULL, NULL };
	struct bp_msg msg;
	int r = 0;

	for (unsigned i = 0; i < 2 && r == 0; i++)
		r = bp_endpoint_open(
			pool, name,
			OPTIONS(i ? out_role : in_role, .flags = BP_OPEN_TEMPORARY, .capacity = 4),
			sizeof(struct bp_endpoint_options), &ends[i]);
	for (uint64_t number = 1; number <= 2 && r == 0; number++)
		r = put(pool, ends[0], number, 0);
	if (r == 0)
		r = bp_endpoint_recv(ends[1], &msg, sizeof(msg), 0);
	if (r == 0) {
		test_true(msg_number(&msg) <= 2);
		test_ok(msg.job ? bp_job_return(ends[1], msg.job)
				: bp_release(pool, msg.buf.handle));
	}
	if (r == 0 && removes)
		r = in_role == BP_SENDER ? bp_channel_remove(pool, name)
					 : bp_topic_remove(pool, name);
	test_true(r == 0 || r == -EAGAIN || r == -EPIPE || r == -ENOENT || r == -EPROTOTYPE);
	bp_endpoint_close(ends[0]);
	bp_endpoint_close(ends[1]);
}

void actor_use_brief(struct actor *actor, bool removes)
{
	use_briefly(actor->pool, BRIEF_CHANNEL, BP_SENDER, BP_WORKER, removes);
	use_briefly(actor->pool, BRIEF_TOPIC, BP_PUBLISHER, BP_SUBSCRIBER, removes);
}

static int check_peeked(void *context, const struct bp_msg *msg)
{
	(void)context;
	test_true(msg_number(msg) < JOURNAL_MAX);
	return 0;
}

static void act_seldom(struct actor *actor, uint64_t choice)
{
	if (choice % 8 == 0) {
		actor_use_brief(actor, choice & 8);
	} else if (choice % 8 == 1) {
		test_ok(bp_channel_peek(actor->pool, JOBS, check_peeked, NULL));
		test_ok(bp_topic_peek(actor->pool, NEWS, check_peeked, NULL));
		test_true(describe(actor->pool, NEWS).info.depth <= NEWS_CAPACITY);
	} else {
		actor_close(actor, (enum actor_end)(choice / 8 % ACTOR_ENDS));
	}
}

void actor_act_randomly(struct actor *actor)
{
	const uint64_t random = test_random(&actor->random), choice = random >> 8;

	switch (random % 16) {
	case 0 ... 1:
		actor_send(actor, choice & 1, choice % 8 < 2);
		break;
	case 2 ... 3:
		actor_take(actor);
		break;
	case 4 ... 5:
		(choice % 3 ? actor_acknowledge : actor_return)(actor);
		break;
	case 6 ... 7:
		actor_publish(actor, choice % 4 == 0);
		break;
	case 8 ... 11:
		actor_read(actor, choice % 4 ? ACTOR_LOSSLESS : ACTOR_LOSSY);
		break;
	case 12:
		actor_ask(actor);
		break;
	case 13:
		actor_serve(actor);
		break;
	case 14:
		(choice % 4 ? actor_collect : actor_cancel)(actor);
		break;
	default:
		if (choice % 4 == 0)
			act_seldom(actor, choice / 4);
	}
}
