#include "tests/harness/numbers.h"

#include <stdio.h>
#include <string.h>

#include "client/core/pool.h"
#include "shm/message/tables.h"

bp_endpoint *open_endpoint(bp_pool *pool, const char *name,
			   const struct bp_endpoint_options *options)
{
	bp_endpoint *endpoint = NULL;

	test_ok(bp_endpoint_open(pool, name, options, sizeof(*options), &endpoint));
	return endpoint;
}

int try_open(bp_pool *pool, const char *name, const struct bp_endpoint_options *options)
{
	bp_endpoint *endpoint = NULL;
	const int r = bp_endpoint_open(pool, name, options, sizeof(*options), &endpoint);

	test_equal(endpoint != NULL, r == 0);
	bp_endpoint_close(endpoint);
	return r;
}

static uint32_t header_size_of(uint64_t number)
{
	return number % 2 ? (uint32_t)(number / 2 % BP_HEADER_MAX) + 1 : 0;
}

struct bp_msg make_msg(bp_pool *pool, uint64_t number)
{
	struct bp_msg msg = { .header_size = header_size_of(number) };

	test_ok(bp_alloc_wait(pool, sizeof(number), &msg.buf, PATIENCE_MS));
	memcpy(msg.buf.data, &number, sizeof(number));
	test_fill(msg.header, msg.header_size, number);
	return msg;
}

uint64_t msg_number(const struct bp_msg *msg)
{
	uint64_t number;

	test_equal(msg->buf.size, sizeof(number));
	memcpy(&number, msg->buf.data, sizeof(number));
	test_equal(msg->header_size, header_size_of(number));
	test_true(test_verify(msg->header, msg->header_size, number));
	return number;
}

static int send_or_release(bp_pool *pool, bp_endpoint *endpoint, const struct bp_msg *msg,
			   int timeout_ms)
{
	const int r = bp_endpoint_send(endpoint, msg, sizeof(*msg), timeout_ms);

	if (r < 0)
		test_ok(bp_release(pool, msg->buf.handle));
	return r;
}

int put(bp_pool *pool, bp_endpoint *endpoint, uint64_t number, int timeout_ms)
{
	const struct bp_msg msg = make_msg(pool, number);

	return send_or_release(pool, endpoint, &msg, timeout_ms);
}

void put_all(bp_pool *pool, bp_endpoint *endpoint, uint64_t first, uint64_t last)
{
	for (uint64_t number = first; number <= last; number++)
		test_ok(put(pool, endpoint, number, 0));
}

int put_sized(bp_pool *pool, bp_endpoint *endpoint, size_t size, int timeout_ms)
{
	struct bp_msg msg = { 0 };

	test_ok(bp_alloc(pool, size, &msg.buf));
	return send_or_release(pool, endpoint, &msg, timeout_ms);
}

struct bp_msg take(bp_endpoint *endpoint)
{
	struct bp_msg msg;

	test_ok(bp_endpoint_recv(endpoint, &msg, sizeof(msg), PATIENCE_MS));
	return msg;
}

uint64_t finish(bp_pool *pool, bp_endpoint *endpoint, const struct bp_msg *msg)
{
	const uint64_t number = msg_number(msg);

	test_ok(msg->job ? bp_job_ack(endpoint, msg->job) : bp_release(pool, msg->buf.handle));
	return number;
}

uint64_t get(bp_pool *pool, bp_endpoint *endpoint)
{
	const struct bp_msg msg = take(endpoint);

	return finish(pool, endpoint, &msg);
}

int recv_error(bp_endpoint *endpoint, int timeout_ms)
{
	struct bp_msg msg;
	const int r = bp_endpoint_recv(endpoint, &msg, sizeof(msg), timeout_ms);

	test_true(r < 0);
	return r;
}

void feign_crowding(bp_pool *pool)
{
	bp_message_tables(&pool->region)->has_envelope_map[BP_COMMON_ENVELOPES] = 1;
}

uint64_t depth_of(bp_endpoint *endpoint)
{
	uint64_t depth = 0;

	test_ok(bp_endpoint_depth(endpoint, &depth, NULL));
	return depth;
}

static int copy_description(void *context, const struct bp_destination_info *info)
{
	struct description *copy = context;

	copy->info = *info;
	for (size_t i = 0; i < BP_MIN(info->n_openers, BP_ARRAY_SIZE(copy->openers)); i++)
		copy->openers[i] = *info->openers[i];
	if (info->dead_letter)
		(void)snprintf(copy->dead_letter, sizeof(copy->dead_letter), "%s",
			       info->dead_letter);
	return 0;
}

struct description describe(bp_pool *pool, const char *name)
{
	struct description copy = { 0 };

	if (bp_channel_list(pool, name, copy_description, &copy) == -ENOENT)
		test_ok(bp_topic_list(pool, name, copy_description, &copy));
	return copy;
}

static int count_one(void *n, const struct bp_destination_info *info)
{
	(void)info;
	++*(unsigned *)n;
	return 0;
}

unsigned count_destinations(bp_pool *pool)
{
	unsigned n = 0;

	test_ok(bp_channel_list(pool, NULL, count_one, &n));
	test_ok(bp_topic_list(pool, NULL, count_one, &n));
	return n;
}

void assert_live(bp_pool *pool, uint64_t n_buffers)
{
	test_ok(bp_pool_await_sweep(pool));
	test_equal(test_stats(pool).live_buffers, n_buffers);
}
