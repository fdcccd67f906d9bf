/*
 * job-peer SOCKET COMMAND NAME ARGUMENT: a program for jobs.c, with the static library of an
 *earlier release. Its messages hold one number. It stops itself wherever the test is to act, and
 *goes on when it is continued. Release 0.1 has no endpoints, and so only the first three commands.
 *
 *	work CHANNEL NUMBER     stops; receives that number, as a worker if it can be one
 *	hold CHANNEL NUMBER     stops; receives that number; stops; releases it; stops
 *	forward CHANNEL OTHER   stops; receives a message, and sends it on
 *	return CHANNEL COUNT    takes that many jobs, and returns them all; stops
 *	call CHANNEL NUMBER     sends that number as a request, and expects it plus 2 as the reply
 *	publish TOPIC COUNT     publishes 2, 4 and so on
 *	subscribe TOPIC NUMBER  stops; receives that number
 */
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#include "tests/harness/harness.h"

static bp_pool *pool;

static void stop(void)
{
	test_ok(raise(SIGSTOP));
}

static void assert_number(const struct bp_buf *buf, uint64_t number)
{
	test_equal(buf->size, sizeof(number));
	test_true(memcmp(buf->data, &number, sizeof(number)) == 0);
}

static struct bp_buf stop_and_receive(const char *name)
{
	bp_channel *channel;
	struct bp_buf buf;

	test_ok(bp_channel_open(pool, name, 1, &channel));
	stop();
	test_ok(bp_recv(channel, &buf, -1));
	bp_channel_close(channel);
	return buf;
}

static void hold(const char *name, uint64_t number)
{
	const struct bp_buf buf = stop_and_receive(name);

	assert_number(&buf, number);
	stop();
	test_ok(bp_release(pool, buf.handle));
	stop();
}

static void forward(const char *name, const char *other)
{
	const struct bp_buf buf = stop_and_receive(name);
	bp_channel *channel;

	test_ok(bp_channel_open(pool, other, 1, &channel));
	test_ok(bp_send(channel, buf.handle, -1));
}

#ifdef BP_VERSION
static bp_endpoint *open_as(uint32_t role, const char *name)
{
	const struct bp_endpoint_options options = { .role = role };
	bp_endpoint *endpoint = NULL;

	test_ok(bp_endpoint_open(pool, name, &options, sizeof(options), &endpoint));
	return endpoint;
}

static struct bp_msg message_of(uint64_t number)
{
	struct bp_msg msg = { 0 };

	test_ok(bp_alloc(pool, sizeof(number), &msg.buf));
	memcpy(msg.buf.data, &number, sizeof(number));
	return msg;
}

static void receive_as(uint32_t role, const char *name, uint64_t number)
{
	bp_endpoint *endpoint = open_as(role, name);
	struct bp_msg msg;

	stop();
	test_ok(bp_endpoint_recv(endpoint, &msg, sizeof(msg), -1));
	assert_number(&msg.buf, number);
	test_ok(msg.job ? bp_job_ack(endpoint, msg.job) : bp_release(pool, msg.buf.handle));
}

static void work(const char *name, uint64_t number)
{
	receive_as(BP_WORKER, name, number);
}

static void return_jobs(const char *name, uint64_t n)
{
	bp_endpoint *worker = open_as(BP_WORKER, name);
	struct bp_msg *jobs = calloc(n, sizeof(*jobs));

	test_true(jobs);
	for (uint64_t i = 0; i < n; i++)
		test_ok(bp_endpoint_recv(worker, &jobs[i], sizeof(*jobs), -1));
	for (uint64_t i = 0; i < n; i++)
		test_ok(bp_job_return(worker, jobs[i].job));
	free(jobs);
	stop();
}

static void call(const char *name, uint64_t number)
{
	struct bp_msg msg = message_of(number);

	test_ok(bp_request(open_as(BP_CALLER, name), &msg, &msg, sizeof(msg), -1));
	assert_number(&msg.buf, number + 2);
	test_ok(bp_release(pool, msg.buf.handle));
}

static void publish(const char *name, uint64_t n)
{
	bp_endpoint *publisher = open_as(BP_PUBLISHER, name);

	for (uint64_t i = 1; i <= n; i++) {
		const struct bp_msg msg = message_of(2 * i);

		test_ok(bp_endpoint_send(publisher, &msg, sizeof(msg), -1));
	}
}

static void subscribe(const char *name, uint64_t number)
{
	receive_as(BP_SUBSCRIBER, name, number);
}
#else
static void work(const char *name, uint64_t number)
{
	const struct bp_buf buf = stop_and_receive(name);

	assert_number(&buf, number);
	test_ok(bp_release(pool, buf.handle));
}
#endif

static const struct {
	const char *name;
	void (*run)(const char *name, uint64_t number);
} commands[] = {
	{ "work", work },	   { "hold", hold },
#ifdef BP_VERSION
	{ "return", return_jobs }, { "call", call },
	{ "publish", publish },	   { "subscribe", subscribe },
#endif
};

int main(int argc, char **argv)
{
	size_t i = 0;

	test_true(argc == 5);
	test_ok(bp_connect(argv[1], &pool));
	if (strcmp(argv[2], "forward") == 0) {
		forward(argv[3], argv[4]);
	} else {
		while (strcmp(argv[2], commands[i].name) != 0)
			test_true(++i < sizeof(commands) / sizeof(*commands));
		commands[i].run(argv[3], strtoull(argv[4], NULL, 10));
	}
	bp_close(pool);
	return 0;
}
