/* Export and import of parts, delayed jobs, durable subscriptions and owned names. */
#include <string.h>

#include "tests/growth/files.h"
#include "tests/harness/numbers.h"

#define HOUR_MS 3600000
#define SMALL_CHUNKS "--size", "6M", "--page-size", "4K", "--max-order", "2", "--arenas", "1"

static void must_send(bp_endpoint *endpoint, struct bp_msg msg)
{
	test_ok(bp_endpoint_send(endpoint, &msg, sizeof(msg), 0));
}

static struct bp_msg must_receive(bp_endpoint *endpoint)
{
	struct bp_msg msg;

	test_ok(bp_endpoint_recv(endpoint, &msg, sizeof(msg), 0));
	return msg;
}

static struct bp_msg header_alone(uint8_t key)
{
	return (struct bp_msg){ .header_size = 1, .header = { key } };
}

/* Gives the buffer of a received message a name, with which its parts then stay. */
static void name_with_parts(bp_pool *pool, const char *name, struct bp_msg msg)
{
	bp_endpoint *sender = OPEN(pool, "passage", BP_SENDER, .flags = BP_OPEN_TEMPORARY);
	bp_endpoint *receiver = OPEN(pool, "passage", BP_RECEIVER);

	must_send(sender, msg);
	test_ok(bp_name_put(pool, name, must_receive(receiver).buf.handle, 0));
	bp_endpoint_close(sender);
	bp_endpoint_close(receiver);
}

/* Messages 1 to 5 are published. One subscription has read two, one four, and one all. */
static void furnish_topic(bp_pool *pool)
{
	bp_endpoint *subscribers[] = {
		OPEN(pool, "news", BP_SUBSCRIBER, .durable = "done", .overflow = BP_DROP_OLDEST),
		OPEN(pool, "news", BP_SUBSCRIBER, .durable = "slow", .away_ms = UINT32_MAX),
		OPEN(pool, "news", BP_SUBSCRIBER, .durable = "quick"),
	};
	const unsigned n_read[] = { 5, 2, 4 };
	bp_endpoint *publisher = OPEN(pool, "news", BP_PUBLISHER);

	for (uint8_t key = 1; key <= 5; key++)
		must_send(publisher, make_with_parts(pool, key, 10));
	for (size_t i = 0; i < BP_ARRAY_SIZE(subscribers); i++) {
		for (unsigned n = 0; n < n_read[i]; n++)
			test_ok(bp_release(pool, must_receive(subscribers[i]).buf.handle));
		bp_endpoint_close(subscribers[i]);
	}
}

/* tests/data/parts.export was made of this. */
static void furnish(bp_pool *pool)
{
	const struct bp_retry_options delay = { .flags = BP_RETRY_UNTRIED, .delay_ms = HOUR_MS };
	bp_endpoint *sender = OPEN(pool, "jobs", BP_SENDER, .capacity = 2);
	bp_endpoint *worker = OPEN(pool, "jobs", BP_WORKER);

	/* The delayed job has had no delivery that counts, and the channel is full without it. */
	must_send(sender, make_with_parts(pool, 1, 20));
	test_ok(bp_job_retry(worker, must_receive(worker).job, &delay, sizeof(delay)));
	must_send(sender, make_with_parts(pool, 2, 0));
	must_send(sender, header_alone(3));

	name_with_parts(pool, "nested", make_with_parts(pool, 4, 30));
	test_ok(bp_name_put(pool, "owned", must_alloc(pool, 1), BP_NAME_OWNED));
	furnish_topic(pool);
}

static int assert_subscriptions(void *context, const struct bp_destination_info *topic)
{
	(void)context;
	test_equal(topic->n_openers, 3);
	for (size_t i = 0; i < topic->n_openers; i++) {
		const struct bp_opener_info *opener = topic->openers[i];

		test_true(opener->durable && opener->client == 0);
		test_equal(opener->away_ms == UINT32_MAX, strcmp(opener->durable, "slow") == 0);
		test_equal(opener->overflow == BP_DROP_OLDEST,
			   strcmp(opener->durable, "done") == 0);
	}
	return 0;
}

static void assert_reads_from(bp_pool *pool, const char *subscription, uint8_t first)
{
	bp_endpoint *subscriber = OPEN(pool, "news", BP_SUBSCRIBER, .durable = subscription);
	struct bp_msg msg;

	for (uint8_t key = first; key <= 5; key++) {
		msg = must_receive(subscriber);
		assert_with_parts(pool, &msg, key, 10);
		test_true(msg.sequence == key && msg.n_missed == 0);
		test_ok(bp_release(pool, msg.buf.handle));
	}
	test_equal(bp_endpoint_recv(subscriber, &msg, sizeof(msg), 0), -EAGAIN);
	bp_endpoint_close(subscriber);
}

static void assert_furnished(bp_pool *pool)
{
	bp_endpoint *worker = OPEN(pool, "jobs", BP_WORKER);
	struct bp_msg named = header_alone(4);
	struct bp_buf parts[3];

	for (uint8_t n = 0; n < 3; n++) {
		const struct bp_msg job = must_receive(worker);
		const uint8_t key = job.header[0];

		if (key < 3)
			assert_with_parts(pool, &job, key, key == 1 ? 20 : 0);
		else
			test_true(key == 3 && job.buf.size == 0 && job.n_parts == 0);
		test_equal(job.deliveries, key == 1 ? 2 : 1);
		test_ok(bp_job_ack(worker, job.job));
	}

	/* Two ranges of one buffer are still that. */
	named.n_parts = 3;
	test_ok(bp_name_get(pool, "nested", &named.buf));
	assert_with_parts(pool, &named, 4, 30);
	test_ok(bp_msg_parts(pool, &named, parts));
	test_true(parts[1].handle == parts[2].handle);
	for (size_t i = 0; i < BP_ARRAY_SIZE(parts); i++)
		test_ok(bp_release(pool, parts[i].handle));
	test_ok(bp_release(pool, named.buf.handle));
	test_ok(bp_name_remove(pool, "nested"));
	test_equal(bp_name_remove(pool, "owned"), -ENOENT);

	test_ok(bp_topic_list(pool, "news", assert_subscriptions, NULL));
	assert_reads_from(pool, "done", 6);
	assert_reads_from(pool, "quick", 5);
	assert_reads_from(pool, "slow", 3);
	test_await_live(pool, 0);
}

POOL_TEST(test_parts_delayed_jobs_and_subscriptions_move)
{
	furnish(f->pool);
	run_on_file(f, "export", file_of(f));
	test_true(strstr(tool_output, "left out 1 name owned by"));
	test_true(strstr(tool_output, "saved 1 delayed job, which an import will not delay"));
	end_pool(f);

	fixture_start(f, SMALL_CHUNKS);
	run_on_file(f, "import", file_of(f));
	assert_furnished(f->pool);
}

POOL_TEST(test_a_stored_export_with_parts_still_loads)
{
	run_on_file(f, "import", stored_file("parts.export"));
	assert_furnished(f->pool);
}

POOL_TEST(test_the_most_parts_move_to_a_pool_that_allows_fewer_holders)
{
	static struct bp_buf parts[BP_PARTS_MAX];
	const struct bp_buf whole = alloc_filled(f->pool, BP_PARTS_MAX, 7);
	uint8_t bytes[BP_PARTS_MAX];
	struct bp_msg msg = { .parts = parts, .n_parts = BP_PARTS_MAX };

	for (size_t i = 0; i < BP_PARTS_MAX; i++) {
		test_ok(bp_retain(f->pool, whole.handle, &parts[i]));
		parts[i].data = (char *)whole.data + i;
		parts[i].size = 1;
	}
	must_send(OPEN(f->pool, "many", BP_SENDER), msg);
	run_on_file(f, "export", file_of(f));
	end_pool(f);

	fixture_start(f, SMALL_CHUNKS);
	run_on_file(f, "import", file_of(f));
	msg = must_receive(OPEN(f->pool, "many", BP_RECEIVER));
	test_equal(msg.n_parts, BP_PARTS_MAX);
	test_ok(bp_msg_parts(f->pool, &msg, parts));
	for (size_t i = 0; i < BP_PARTS_MAX; i++) {
		test_equal(parts[i].size, 1);
		bytes[i] = *(const uint8_t *)parts[i].data;
	}
	test_true(test_verify(bytes, sizeof(bytes), 7));
}

POOL_TEST(test_a_topic_that_exists_keeps_its_own_subscriptions)
{
	bp_endpoint *own = OPEN(f->pool, "news", BP_SUBSCRIBER, .durable = "quick");

	run_on_file(f, "import", stored_file("parts.export"));
	test_equal(must_receive(own).header[0], 3);
	test_equal(must_receive(OPEN(f->pool, "news", BP_SUBSCRIBER, .durable = "slow")).header[0],
		   3);

	test_ok(bp_channel_remove(f->pool, "jobs"));
	test_ok(bp_subscription_remove(f->pool, "news", "done"));
	run_on_file(f, "import", stored_file("parts.export"));
	test_true(strstr(tool_output, "left out the subscription 'done'"));
	test_equal(bp_subscription_remove(f->pool, "news", "done"), -ENOENT);
}

POOL_TEST(test_a_failed_import_leaves_no_subscription)
{
	const struct bytes bytes = read_bytes(stored_file("parts.export"));

	/* The subscription "slow" needs more than this of the topic, so filling it fails. */
	OPEN(f->pool, "news", BP_PUBLISHER, .max_bytes = 1);
	write_bytes(f, bytes.data, bytes.n);
	assert_refused(f, NULL, "cannot fill the topic 'news'");
	test_equal(bp_subscription_remove(f->pool, "news", "slow"), -ENOENT);
}

/* A Part record. */
#define PART(carrier, buffer, offset, size) \
	"\x4a\x08\x08" carrier "\x10" buffer "\x18" offset "\x20" size

/* An export with three buffers of three bytes, and then these records. */
#define ASSERT_RECORDS_REFUSED(f, cause, ...) \
	assert_records_refused(f, cause, (const struct record[]){ __VA_ARGS__, { 0 } })
#define RECORD(text) \
	{ \
		text, sizeof(text) - 1 \
	}

struct record {
	const char *text;
	size_t n;
};

static void assert_records_refused(const struct fixture *f, const char *cause,
				   const struct record *records)
{
	struct bytes bytes = begin_by_hand();

	for (int i = 0; i < 2; i++) {
		APPEND_RECORD(&bytes, "\x08\x03\x22\x02\x08\x03");
		append(&bytes, "def", 3, true);
	}
	for (; records->text; records++)
		append_record(&bytes, records->text, records->n);
	end_by_hand(f, &bytes);
	assert_refused(f, NULL, cause);
}

POOL_TEST(test_parts_and_subscriptions_that_make_no_sense_are_refused)
{
	ASSERT_RECORDS_REFUSED(f, "has no buffer", RECORD(PART("\0", "\3", "\0", "\1")));
	ASSERT_RECORDS_REFUSED(f, "has no buffer", RECORD(PART("\3", "\0", "\0", "\1")));
	ASSERT_RECORDS_REFUSED(f, "out of range", RECORD(PART("\0", "\1", "\2", "\2")));
	ASSERT_RECORDS_REFUSED(f, "parts of its own", RECORD(PART("\0", "\0", "\0", "\1")));
	ASSERT_RECORDS_REFUSED(f, "parts of its own", RECORD(PART("\0", "\1", "\0", "\1")),
			       RECORD(PART("\2", "\0", "\0", "\1")));
	ASSERT_RECORDS_REFUSED(f, "stand apart", RECORD(PART("\0", "\1", "\0", "\1")),
			       RECORD(PART("\2", "\1", "\0", "\1")),
			       RECORD(PART("\0", "\1", "\0", "\1")));
	ASSERT_RECORDS_REFUSED(f, "has no topic", RECORD("\x52\x03\x0a\x01s"));
	ASSERT_RECORDS_REFUSED(f, "is invalid", RECORD("\x32\x07\x0a\x01t\x10\x01\x18\x01"),
			       RECORD("\x52\x05\x0a\x01s\x10\x03"));
}
