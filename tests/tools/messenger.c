/*
 * Makes for the shell tests what no command can: messenger [VERB OPERAND]...
 *
 *   header TEXT, payload TEXT, part TEXT   add to the next message
 *   send CHANNEL, pub TOPIC                send it
 *   name NAME                              receive from the channel NAME, and give that name to it
 *   delay CHANNEL                          take a job, and return it for an hour
 *   abandon CHANNEL                        send a request, give up, and have a worker drop it
 *   own NAME                               put an owned name, and stay until killed
 *
 * A TEXT of the form "@N" is N zero bytes.
 */
#include <stdio.h>
#include <string.h>

#include <bufpool.h>

#include "util/util.h"

#define MARGIN_BYTES 8 /* before each text, so that it is a range of its buffer */

static bp_pool *pool;
static struct bp_buf parts[8];
static struct bp_msg next;

static void must(int r, const char *what)
{
	if (r >= 0)
		return;
	fprintf(stderr, "messenger: cannot %s: %s\n", what, bp_strerror(r));
	exit(1);
}

static struct bp_buf make_text(const char *text)
{
	const size_t size = text[0] == '@' ? strtoul(text + 1, NULL, 10) : strlen(text);
	struct bp_buf buf;

	must(bp_alloc(pool, MARGIN_BYTES + size, &buf), "allocate");
	memset(buf.data, '#', MARGIN_BYTES);
	buf.data = (char *)buf.data + MARGIN_BYTES;
	buf.size = size;
	if (text[0] == '@')
		memset(buf.data, 0, size);
	else
		memcpy(buf.data, text, size);
	return buf;
}

static bp_endpoint *open_as(const char *name, uint32_t role, uint32_t flags)
{
	const struct bp_endpoint_options options = { .role = role, .flags = flags };
	bp_endpoint *endpoint;

	must(bp_endpoint_open(pool, name, &options, sizeof(options), &endpoint), "open");
	return endpoint;
}

static void send_next(const char *name, uint32_t role)
{
	next.parts = next.n_parts ? parts : NULL;
	must(bp_endpoint_send(open_as(name, role, 0), &next, sizeof(next), -1), "send");
	next = (struct bp_msg){ 0 };
}

static void name_received(const char *name)
{
	struct bp_msg msg;

	must(bp_endpoint_recv(open_as(name, BP_RECEIVER, 0), &msg, sizeof(msg), 0), "receive");
	must(bp_name_put(pool, name, msg.buf.handle, 0), "put");
}

static void delay(const char *name)
{
	const struct bp_retry_options options = { .delay_ms = 3600000 };
	bp_endpoint *worker = open_as(name, BP_WORKER, 0);
	struct bp_msg job;

	must(bp_endpoint_recv(worker, &job, sizeof(job), 0), "receive");
	must(bp_job_retry(worker, job.job, &options, sizeof(options)), "retry");
	printf("%#llx\n", (unsigned long long)job.buf.handle);
}

static void abandon(const char *name)
{
	bp_endpoint *caller = open_as(name, BP_CALLER, 0);
	struct bp_msg msg = { .buf = make_text("request") };
	uint64_t id;

	must(bp_request_send(caller, &msg, sizeof(msg), &id, 0), "send");
	must(bp_request_cancel(caller, id), "cancel");

	const int r = bp_endpoint_recv(open_as(name, BP_WORKER, BP_OPEN_SKIP_ABANDONED), &msg,
				       sizeof(msg), 0);
	must(r == -EAGAIN ? 0 : -EEXIST, "have the request dropped");
}

static void act(const char *verb, const char *operand)
{
	if (strcmp(verb, "header") == 0) {
		next.header_size = (uint32_t)strnlen(operand, BP_HEADER_MAX);
		memcpy(next.header, operand, next.header_size);
	} else if (strcmp(verb, "payload") == 0) {
		next.buf = make_text(operand);
	} else if (strcmp(verb, "part") == 0 && next.n_parts < BP_ARRAY_SIZE(parts)) {
		parts[next.n_parts++] = make_text(operand);
	} else if (strcmp(verb, "send") == 0) {
		send_next(operand, BP_SENDER);
	} else if (strcmp(verb, "pub") == 0) {
		send_next(operand, BP_PUBLISHER);
	} else if (strcmp(verb, "name") == 0) {
		name_received(operand);
	} else if (strcmp(verb, "delay") == 0) {
		delay(operand);
	} else if (strcmp(verb, "abandon") == 0) {
		abandon(operand);
	} else if (strcmp(verb, "own") == 0) {
		must(bp_name_put(pool, operand, make_text("").handle, BP_NAME_OWNED), "put");
		pause();
	} else {
		must(-EINVAL, verb);
	}
}

int main(int argc, char **argv)
{
	must(argc % 2 ? bp_connect(NULL, &pool) : -EINVAL, "start");
	for (int i = 1; i < argc; i += 2)
		act(argv[i], argv[i + 1]);
	bp_close(pool);
	return 0;
}
