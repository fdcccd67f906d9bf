/* A pool whose envelopes are all in use. */
#include "client/core/pool.h"
#include "shm/message/envelope.h"
#include "shm/region/capabilities.h"
#include "tests/message/support.h"

#define N_CHANNELS (BP_ENVELOPES_MAX / BP_CHANNEL_CAPACITY_MAX)

/* Sends the number 1, which has a header. */
static int put_with_header(bp_pool *pool, bp_endpoint *sender)
{
	return put(pool, sender, 1, 0);
}

static int try_to_ask(bp_pool *pool, bp_endpoint *caller, uint64_t number)
{
	const struct bp_msg msg = make_msg(pool, number);
	const int r = bp_request_send(caller, &msg, sizeof(msg), &(uint64_t){ 0 }, 0);

	if (r < 0)
		test_ok(bp_release(pool, msg.buf.handle));
	return r;
}

static void reply_number(bp_pool *pool, bp_endpoint *server, uint64_t request, uint64_t number)
{
	struct bp_msg reply = make_msg(pool, number);

	reply.request = request;
	test_ok(bp_reply(server, &reply, sizeof(reply)));
}

static void ask_twice(bp_pool *pool)
{
	bp_endpoint *caller = OPEN(pool, "c", BP_CALLER);

	test_ok(try_to_ask(pool, caller, 2));
	test_ok(try_to_ask(pool, caller, 2));
}

static uint64_t take_request(bp_pool *pool, bp_endpoint *server)
{
	const struct bp_msg msg = take(server);

	finish(pool, server, &msg);
	return msg.request;
}

POOL_TEST(test_every_accepted_request_can_be_answered_before_any_reply_is_taken)
{
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER);
	bp_endpoint *server = OPEN(f->pool, "c", BP_RECEIVER);
	const pid_t doomed = start_peer(f, ask_twice);
	const uint64_t of_doomed[] = { take_request(f->pool, server),
				       take_request(f->pool, server) };
	uint64_t *ids = calloc(BP_ENVELOPES_MAX, sizeof(*ids));
	size_t n = 0;

	for (int r; (r = try_to_ask(f->pool, caller, 2)) != -ENOSPC; n++) {
		test_ok(r);
		ids[n] = take_request(f->pool, server);
	}
	test_equal(n + BP_ARRAY_SIZE(of_doomed), BP_ENVELOPES_MAX - 1);
	test_ok(put_with_header(f->pool, OPEN(f->pool, "last", BP_SENDER)));

	reply_number(f->pool, server, of_doomed[0], 1);
	for (size_t i = 0; i < n; i++)
		reply_number(f->pool, server, ids[i], i);
	reply_number(f->pool, server, ids[0], 1);
	test_check(f->daemon);

	test_kill(doomed);
	assert_live(f->pool, n + 1);
	reply_number(f->pool, server, of_doomed[1], 1);
	for (size_t i = 0; i < n - 1; i++) {
		const struct bp_msg reply = take(caller);

		test_equal(reply.request, ids[i]);
		test_equal(finish(f->pool, caller, &reply), i);
	}
	test_ok(bp_request_cancel(caller, ids[n - 1]));
	assert_live(f->pool, 1);
	free(ids);
}

/* Release 0.2 cannot see the reserve: neither its callers, nor its daemon's sweep. */
POOL_TEST(test_no_reply_goes_into_a_reserve_that_its_caller_or_the_daemon_lacks)
{
	struct bp_region *region = &f->pool->region;
	bp_endpoint *caller = OPEN(f->pool, "c", BP_CALLER);
	bp_endpoint *server = OPEN(f->pool, "c", BP_RECEIVER);
	uint64_t ids[3];

	feign_crowding(f->pool);
	for (size_t i = 0; i < BP_ARRAY_SIZE(ids); i++) {
		test_ok(try_to_ask(f->pool, caller, 2));
		ids[i] = take_request(f->pool, server);
	}
	bp_envelope_at(region, ids[0] % BP_ENVELOPES_MAX)->owner &= ~BP_OWNER_DETAIL_MASK;
	reply_number(f->pool, server, ids[0], 1);
	region->clients[BP_DAEMON_SLOT].capabilities &= ~BP_CAP_ENVELOPES;
	reply_number(f->pool, server, ids[1], 1);
	test_equal(bp_reserve_end(region), 0);

	region->clients[BP_DAEMON_SLOT].capabilities |= BP_CAP_ENVELOPES;
	reply_number(f->pool, server, ids[2], 1);
	test_true(bp_reserve_end(region) > 0);
	for (size_t i = 0; i < BP_ARRAY_SIZE(ids); i++)
		test_equal(get(f->pool, caller), 1);
}

struct crowd {
	struct fixture *f;
	bp_endpoint *sender; /* to "spare", which has room for all that the test sends */
};

static void assert_one_is_free(const struct crowd *crowd)
{
	test_ok(put_with_header(crowd->f->pool, crowd->sender));
	test_equal(put_with_header(crowd->f->pool, crowd->sender), -ENOSPC);
}

static void ask_once(bp_pool *pool)
{
	test_ok(try_to_ask(pool, OPEN(pool, "c", BP_CALLER), 2));
}

static void hold_a_temporary_message(bp_pool *pool)
{
	test_ok(put_with_header(pool, OPEN(pool, "died", BP_SENDER, .flags = BP_OPEN_TEMPORARY)));
}

static void free_by_receiving(const struct crowd *crowd)
{
	bp_pool *pool = crowd->f->pool;
	bp_endpoint *worker = OPEN(pool, "0", BP_WORKER);
	bp_channel *plain = open_channel(pool, "1", 64);
	struct bp_buf buf;

	get(pool, OPEN(pool, "2", BP_RECEIVER));
	assert_one_is_free(crowd);
	get(pool, worker);
	assert_one_is_free(crowd);
	test_ok(bp_job_keep(worker, take(worker).job));
	assert_one_is_free(crowd);
	test_ok(bp_recv(plain, &buf, 0));
	assert_one_is_free(crowd);

	test_ok(bp_job_return(worker, take(worker).job));
	test_equal(put_with_header(pool, crowd->sender), -ENOSPC);
	test_ok(bp_recv(open_channel(pool, "0", 64), &buf, 0));
	assert_one_is_free(crowd);
}

static uint64_t thread_cpu_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / BP_NS_PER_MS;
}

/* A search through all envelopes takes milliseconds, so it would need ten times the bound. */
static void assert_no_search_is_long(const struct crowd *crowd)
{
	bp_pool *pool = crowd->f->pool;
	bp_endpoint *receivers[] = { OPEN(pool, "0", BP_RECEIVER), OPEN(pool, "3", BP_RECEIVER) };
	const uint64_t start_ms = thread_cpu_ms();

	for (unsigned i = 0; i < 5000; i++) {
		get(pool, receivers[i % 2]);
		assert_one_is_free(crowd);
	}
	test_true(thread_cpu_ms() - start_ms < 2000);
}

/* Such a client clears no marks. */
static void free_as_an_old_client(const struct crowd *crowd)
{
	struct bp_region *region = &crowd->f->pool->region;
	bp_endpoint *receiver = OPEN(crowd->f->pool, "2", BP_RECEIVER);

	region->header->common_capabilities &= ~BP_CAP_ENVELOPES;
	bp_message_tables(region)->has_envelope_map[BP_COMMON_ENVELOPES] = 0;
	get(crowd->f->pool, receiver);
	feign_crowding(crowd->f->pool);
	assert_one_is_free(crowd);
}

POOL_TEST(test_the_last_free_envelope_is_found_at_once_however_it_came_free)
{
	const struct crowd crowd = { f, OPEN(f->pool, "spare", BP_SENDER, .capacity = 8192) };
	bp_endpoint *temporary = OPEN(f->pool, "closed", BP_SENDER, .flags = BP_OPEN_TEMPORARY);
	bp_endpoint *subscriber = OPEN(f->pool, "t", BP_SUBSCRIBER);
	const pid_t peers[] = { start_peer(f, ask_once), start_peer(f, hold_a_temporary_message) };

	test_ok(put_with_header(f->pool, temporary));
	test_ok(put_with_header(f->pool, OPEN(f->pool, "removed", BP_SENDER)));
	test_ok(put_with_header(f->pool, OPEN(f->pool, "t", BP_PUBLISHER)));
	for (unsigned i = 0; i < N_CHANNELS; i++) {
		bp_endpoint *sender = OPEN(f->pool, ((char[]){ (char)('0' + i), '\0' }), BP_SENDER,
					   .capacity = BP_CHANNEL_CAPACITY_MAX);

		while (put_with_header(f->pool, sender) == 0)
			;
	}
	test_equal(put_with_header(f->pool, crowd.sender), -ENOSPC);

	free_by_receiving(&crowd);
	get(f->pool, subscriber);
	assert_one_is_free(&crowd);
	bp_endpoint_close(temporary);
	assert_one_is_free(&crowd);
	test_ok(bp_channel_remove(f->pool, "removed"));
	assert_one_is_free(&crowd);
	for (size_t i = 0; i < BP_ARRAY_SIZE(peers); i++) {
		test_kill(peers[i]);
		test_ok(bp_pool_await_sweep(f->pool));
		assert_one_is_free(&crowd);
	}
	assert_no_search_is_long(&crowd);
	free_as_an_old_client(&crowd);
}

/* A message with a range and no header keeps the note of the buffer's previous message. */
POOL_TEST(test_a_stale_note_leaves_no_free_envelope_marked)
{
	const struct bp_region *region = &f->pool->region;
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER);
	bp_endpoint *receiver = OPEN(f->pool, "c", BP_RECEIVER);
	bp_channel *plain = open_channel(f->pool, "c", 1);

	feign_crowding(f->pool);
	test_ok(put_with_header(f->pool, sender));
	test_ok(bp_send_range(plain, take(receiver).buf.handle, 0, 1, 0));
	test_ok(put_with_header(f->pool, sender));
	test_ok(bp_release(f->pool, take(receiver).buf.handle));
	test_equal(get(f->pool, receiver), 1);
	test_equal(bp_envelope_map(region, BP_COMMON_ENVELOPES)->marks[0], 0);
}
