/*
 * A program for handover.c, with the static library of an earlier release. It ends at a signal.
 *
 *	endpoint-peer SOCKET serve   publishes a copy of each request, and answers with its size
 *	endpoint-peer SOCKET hold    takes a job, and stops itself
 */
#include <signal.h>
#include <string.h>

#include "tests/harness/harness.h"

static bp_pool *pool;

static bp_endpoint *open_as(uint32_t role, const char *name)
{
	const struct bp_endpoint_options options = { .role = role };
	bp_endpoint *endpoint = NULL;

	test_ok(bp_endpoint_open(pool, name, &options, sizeof(options), &endpoint));
	return endpoint;
}

/* Memory may need a daemon, and one may be between its end and the next one's start. */
static struct bp_buf copy_of(const void *data, size_t size)
{
	struct bp_buf buf;

	test_eventually(bp_alloc(pool, size, &buf) == 0);
	memcpy(buf.data, data, size);
	return buf;
}

static _Noreturn void serve(void)
{
	bp_endpoint *worker = open_as(BP_WORKER, "calls");
	bp_endpoint *publisher = open_as(BP_PUBLISHER, "copies");

	for (;;) {
		struct bp_msg request;

		test_ok(bp_endpoint_recv(worker, &request, sizeof(request), -1));

		const uint64_t size = request.buf.size;
		const struct bp_msg reply = { .buf = copy_of(&size, sizeof(size)),
					      .request = request.request };
		struct bp_msg copy = { .buf = copy_of(request.buf.data, size),
				       .header_size = request.header_size };

		/*
		 * The caller waits meanwhile. Otherwise its allocations could meet a race that 0.2
		 * has in the release of a huge buffer.
		 */
		memcpy(copy.header, request.header, request.header_size);
		test_ok(bp_job_ack(worker, request.job));
		test_ok(bp_endpoint_send(publisher, &copy, sizeof(copy), -1));
		test_ok(bp_reply(worker, &reply, sizeof(reply)));
	}
}

int main(int argc, char **argv)
{
	struct bp_msg job;

	test_true(argc == 3);
	test_ok(bp_connect(argv[1], &pool));
	if (strcmp(argv[2], "serve") == 0)
		serve();
	test_ok(bp_endpoint_recv(open_as(BP_WORKER, "jobs"), &job, sizeof(job), -1));
	return raise(SIGSTOP);
}
