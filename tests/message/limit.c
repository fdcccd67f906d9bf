/* Limits on bytes, listings, and saving and restoring messages. */
#include <string.h>

#include "shm/message/age.h"
#include "tests/message/support.h"

static void drop_one(bp_pool *pool, bp_endpoint *endpoint)
{
	test_ok(bp_release(pool, take(endpoint).buf.handle));
}

/* Three senders, one of them plain, against a model; and the same on a topic with two. */
static void check_limit(const struct fixture *f, uint32_t in_role, uint32_t out_role)
{
	enum {
		CAPACITY = 12,
		LIMIT = 64 * 1024
	};
	const char *name = in_role == BP_SENDER ? "c" : "t";
	bp_endpoint *out = OPEN(f->pool, name, out_role, .capacity = CAPACITY, .max_bytes = LIMIT);
	bp_endpoint *in[] = { OPEN(f->pool, name, in_role), OPEN(f->pool, name, in_role) };
	bp_channel *plain = in_role == BP_SENDER ? open_channel(f->pool, name, 1) : NULL;
	uint64_t random = test_seed(), sizes[CAPACITY], head = 0, tail = 0, bytes = 0;

	for (unsigned i = 0; i < 5000; i++) {
		const uint64_t choice = test_random(&random);
		struct bp_msg msg = { 0 };
		size_t n_sent;

		if (choice % 5 < 2 && head < tail) {
			drop_one(f->pool, out);
			bytes -= sizes[head++ % CAPACITY];
			continue;
		}
		test_ok(bp_alloc(f->pool, (size_t)64 << (choice >> 8) % 12, &msg.buf));

		const bool fits =
			tail - head < CAPACITY && (!bytes || bytes + msg.buf.capacity <= LIMIT);
		const uint64_t who = (choice >> 16) % 3;
		test_equal(who == 2 && plain ? bp_send_batch(plain, &msg.buf.handle, 1, &n_sent, 0)
					     : bp_endpoint_send(in[who % 2], &msg, sizeof(msg), 0),
			   fits ? 0 : -EAGAIN);
		if (fits)
			bytes += sizes[tail++ % CAPACITY] = msg.buf.capacity;
		else
			test_ok(bp_release(f->pool, msg.buf.handle));
		if (plain)
			test_equal(describe(f->pool, name).info.bytes, bytes);
	}
}

POOL_TEST(test_the_limit_on_bytes_is_exact)
{
	check_limit(f, BP_SENDER, BP_RECEIVER);
	check_limit(f, BP_PUBLISHER, BP_SUBSCRIBER);
}

struct sized_send {
	bp_pool *pool;
	bp_endpoint *sender;
	size_t size;
};

static int send_sized(void *argument)
{
	const struct sized_send *send = argument;

	return put_sized(send->pool, send->sender, send->size, -1);
}

POOL_TEST(test_one_large_receive_lets_all_small_senders_go)
{
	struct sized_send send = { f->pool, OPEN(f->pool, "c", BP_SENDER, .max_bytes = 65536),
				   4096 };
	struct helper senders[4];

	test_ok(put_sized(f->pool, send.sender, 65536, 0));
	for (size_t i = 0; i < BP_ARRAY_SIZE(senders); i++)
		helper_start(&senders[i], send_sized, &send);
	drop_one(f->pool, OPEN(f->pool, "c", BP_RECEIVER));
	for (size_t i = 0; i < BP_ARRAY_SIZE(senders); i++)
		test_ok(helper_join(&senders[i]));

	/* Lifting the limit lets a waiting sender go too. */
	send.size = 65536;
	helper_start(&senders[0], send_sized, &send);
	OPEN(f->pool, "c", BP_SENDER, .max_bytes = BP_NO_BYTE_LIMIT);
	test_ok(helper_join(&senders[0]));
	test_equal(describe(f->pool, "c").info.max_bytes, BP_NO_BYTE_LIMIT);
}

static int stop_listing(void *n_calls, const struct bp_destination_info *info)
{
	test_true(info->n_openers == 0 || strcmp(info->openers[0]->command, "test-message") == 0);
	return ++*(int *)n_calls + 40;
}

POOL_TEST(test_a_listing_shows_who_is_stuck)
{
	bp_pool *other = test_connect(f->daemon);
	bp_endpoint *sender =
		OPEN(f->pool, "c", BP_SENDER, .capacity = 9, .flags = BP_OPEN_TEMPORARY);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	bp_endpoint *publisher = OPEN(f->pool, "t", BP_PUBLISHER);
	uint64_t depth, n_jobs;
	int n_calls = 0;

	OPEN(other, "t", BP_SUBSCRIBER);
	open_channel(other, "c", 1);
	put_all(f->pool, sender, 1, 6);
	put_all(f->pool, publisher, 1, 2);
	get(f->pool, worker);
	take(worker);
	test_ok(bp_job_return(worker, take(worker).job));

	const struct description c = describe(f->pool, "c");
	test_true(c.info.capacity == 9 && c.info.flags == BP_OPEN_TEMPORARY);
	test_true(c.info.depth == 4 && c.info.bytes == 64 && c.info.n_jobs == 1);
	test_true(c.info.n_sent == 6 && c.info.n_received == 3 && c.info.n_returned == 1);
	test_equal(c.info.n_openers, 3);
	test_true(c.openers[0].role == BP_SENDER && c.openers[0].n_messages == 6);
	test_true(c.openers[1].role == BP_WORKER && c.openers[1].n_jobs == 1);
	test_true(c.openers[2].role == 0 && c.openers[2].pid == getpid());
	test_ok(bp_endpoint_depth(sender, &depth, &n_jobs));
	test_true(depth == 4 && n_jobs == 1);

	const struct description t = describe(f->pool, "t");
	test_true(t.info.depth == 2 && t.info.bytes == 32 && t.info.max_bytes == POOL_BYTES / 4);
	test_true(t.openers[1].role == BP_SUBSCRIBER && t.openers[1].depth == 2);
	test_eventually(describe(f->pool, "t").openers[1].oldest_age_ms >= 20);
	test_eventually(describe(f->pool, "c").info.oldest_age_ms >= 20);

	open_channel(f->pool, "second", 1);
	test_equal(bp_channel_list(f->pool, NULL, stop_listing, &n_calls), 41);
	test_equal(bp_channel_list(f->pool, "t", stop_listing, &n_calls), -ENOENT);
	test_equal(bp_topic_list(f->pool, NULL, NULL, NULL), -EINVAL);
	bp_close(other);
}

/* An hour of one message a second, by a made-up clock, and then a receiver that catches up. */
TEST(test_the_oldest_age_stays_within_its_stated_error)
{
	enum {
		N = 3600,
		SLACK_MS = 60000
	};
	static struct bp_channel_entry entry;
	const uint64_t start_ms = bp_coarse_ms() - N * UINT64_C(1000);

	for (; entry.tail < N; entry.tail++)
		bp_age_stamp(&entry, entry.tail, start_ms + entry.tail * 1000);
	for (; entry.head < N; entry.head += 7) {
		const uint64_t true_ms = (N - entry.head) * 1000, age_ms = bp_age_of_oldest(&entry);

		test_true(age_ms >= true_ms);
		test_true(age_ms <= true_ms + SLACK_MS + (entry.head ? N * 1000 / 7 : 0));
	}
	test_equal(bp_age_of_oldest(&entry), 0);
}

struct copying {
	bp_pool *pool;
	bp_endpoint *sender;
	unsigned n;
};

static int copy_message(void *context, const struct bp_msg *shown)
{
	struct copying *copying = context;
	struct bp_msg copy = make_msg(copying->pool, msg_number(shown));

	copy.deliveries = shown->deliveries;
	copying->n++;
	return bp_endpoint_restore(copying->sender, &copy, sizeof(copy));
}

POOL_TEST(test_what_peeking_shows_can_be_restored)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER, .capacity = 2);
	bp_endpoint *worker = OPEN(f->pool, "c", BP_WORKER);
	struct copying copying = { f->pool,
				   OPEN(f->pool, "copy", BP_SENDER, .capacity = 2, .max_bytes = 1),
				   0 };

	/* Job 1 is in hand for the second time, job 2 has been returned, and the ring is full. */
	put_all(f->pool, sender, 1, 2);
	test_ok(bp_job_return(worker, take(worker).job));
	take(worker);
	test_ok(bp_job_return(worker, take(worker).job));
	put_all(f->pool, sender, 3, 4);
	test_ok(bp_channel_peek(f->pool, "c", copy_message, &copying));
	test_true(copying.n == 4 && depth_of(worker) == 3);

	bp_endpoint *reader = OPEN(f->pool, "copy", BP_WORKER);
	for (uint64_t i = 1; i <= 4; i++) {
		const struct bp_msg msg = take(reader);
		const uint64_t number = finish(f->pool, reader, &msg);

		test_true(i <= 2 ? number <= 2 : number == i);
		test_equal(msg.deliveries, number <= 2 ? 4 - number : 1);
	}

	put_all(f->pool, OPEN(f->pool, "t", BP_PUBLISHER, .history = 3), 5, 8);
	test_equal(bp_topic_peek(f->pool, "t", copy_message, &copying), -EAGAIN);
	test_equal(get(f->pool, reader), 6);
	test_equal(get(f->pool, reader), 7);
	test_equal(bp_channel_peek(f->pool, "t", copy_message, &copying), -ENOENT);
}

struct traffic {
	bp_pool *pool;
	bp_endpoint *sender, *receiver;
	uint64_t n_shown;
};

static int move_one_through(void *context, const struct bp_msg *shown)
{
	struct traffic *traffic = context;

	test_equal(msg_number(shown), ++traffic->n_shown);
	test_equal(get(traffic->pool, traffic->receiver), traffic->n_shown);
	return put(traffic->pool, traffic->sender, traffic->n_shown + 4, 0);
}

/* An export with more could never be imported. */
POOL_TEST(test_peeking_at_a_busy_channel_shows_at_most_its_capacity)
{
	struct traffic traffic = { .pool = f->pool };

	traffic.sender = OPEN(f->pool, "c", BP_SENDER, .capacity = 4);
	traffic.receiver = OPEN(f->pool, "c", BP_RECEIVER);
	put_all(f->pool, traffic.sender, 1, 4);
	test_ok(bp_channel_peek(f->pool, "c", move_one_through, &traffic));
	test_equal(traffic.n_shown, 4);
}
