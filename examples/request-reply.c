/*
 * A service that turns text to upper case, and a caller of it.
 *
 *	request-reply		serves until it is killed; run as many as you like
 *	request-reply WORD...	asks for each word, and waits two seconds at most
 */
#include <bufpool.h>
#include <ctype.h>
#include <err.h>
#include <stdio.h>
#include <string.h>

static void check(int result, const char *what)
{
	if (result < 0)
		errx(1, "cannot %s: %s", what, bp_strerror(result));
}

/* A worker: if it dies before it has acknowledged a request, another server gets that. */
static void serve(bp_pool *pool, bp_endpoint *service)
{
	for (;;) {
		struct bp_msg request;

		check(bp_endpoint_recv(service, &request, sizeof(request), -1), "receive");

		struct bp_msg reply = { .request = request.request };
		check(bp_alloc_wait(pool, request.buf.size + 1, &reply.buf, -1), "allocate");
		const unsigned char *in = request.buf.data;
		unsigned char *out = reply.buf.data;
		for (size_t i = 0; i < request.buf.size; i++)
			out[i] = (unsigned char)toupper(in[i]);
		reply.buf.size = request.buf.size;

		if (request.request)
			check(bp_reply(service, &reply, sizeof(reply)), "reply");
		else /* a plain message, whose sender waits for nothing */
			check(bp_release(pool, reply.buf.handle), "release");
		check(bp_job_ack(service, request.job), "acknowledge");
	}
}

static void ask(bp_pool *pool, bp_endpoint *service, const char *word)
{
	struct bp_msg request = { 0 }, reply;

	check(bp_alloc_wait(pool, strlen(word) + 1, &request.buf, -1), "allocate");
	request.buf.size = strlen(word);
	memcpy(request.buf.data, word, request.buf.size);
	check(bp_request(service, &request, &reply, sizeof(reply), 2000), "get a reply");
	printf("%.*s\n", (int)reply.buf.size, (char *)reply.buf.data);
	check(bp_release(pool, reply.buf.handle), "release");
}

int main(int argc, char **argv)
{
	const struct bp_endpoint_options options = { .role = argc > 1 ? BP_CALLER : BP_WORKER };
	bp_endpoint *service;
	bp_pool *pool;

	check(bp_connect(NULL, &pool), "connect");
	check(bp_endpoint_open(pool, "upper", &options, sizeof(options), &service), "open");
	if (argc == 1)
		serve(pool, service);
	for (int i = 1; i < argc; i++)
		ask(pool, service, argv[i]);
	bp_close(pool);
	return 0;
}
