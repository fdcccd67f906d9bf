/*
 * Makes for the shell tests what no command can: messenger [VERB OPERAND]...
 *
 *   header TEXT, payload TEXT, part TEXT   add to the next message
 *   send CHANNEL, pub TOPIC                send it
 *   name NAME                              receive from the channel NAME, and give that name to it
 *   delay CHANNEL                          take a job, and return it for an hour
 *   abandon CHANNEL                        send a request, give up, and have a worker drop it
 *   own NAME                               put an owned name, and stay until killed
 *   call CHANNEL                           send the message as a request, and print the reply
 *   serve CHANNEL                          reply to each request with itself; with the header
 *                                          "fail", as the error EDOM
 *   show CHANNEL, watch TOPIC              print each message that comes
 *
 * A TEXT of the form "@N" is N zero bytes, and "~N" is N bytes that follow from N. A message is
 * printed as one line: its header, its error, and the size and hash of its payload and each part.
 */
#include <stdio.h>
#include <string.h>

#include <bufpool.h>

#include "util/hash.h"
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

static void fill(uint8_t *bytes, size_t size)
{
	for (size_t i = 0; i < size; i++)
		bytes[i] = (uint8_t)(((i + size) * UINT64_C(0x9e3779b97f4a7c15)) >> 56);
}

static struct bp_buf make_text(const char *text)
{
	const size_t size =
		text[0] == '@' || text[0] == '~' ? strtoul(text + 1, NULL, 10) : strlen(text);
	struct bp_buf buf;

	must(bp_alloc(pool, MARGIN_BYTES + size, &buf), "allocate");
	memset(buf.data, '#', MARGIN_BYTES);
	buf.data = (char *)buf.data + MARGIN_BYTES;
	buf.size = size;
	if (text[0] == '@')
		memset(buf.data, 0, size);
	else if (text[0] == '~')
		fill(buf.data, size);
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

static void print_and_release(const struct bp_msg *msg)
{
	struct bp_buf spans[1 + BP_ARRAY_SIZE(parts)] = { msg->buf };

	must(msg->n_parts > BP_ARRAY_SIZE(parts) ? -E2BIG : 0, "take so many parts");
	must(msg->n_parts ? bp_msg_parts(pool, msg, spans + 1) : 0, "take the parts");
	printf("<%.*s> %u", (int)msg->header_size, msg->header, msg->error);
	for (uint32_t i = 0; i <= msg->n_parts; i++) {
		printf(" %zu:%llx", spans[i].size,
		       (unsigned long long)bp_hash(spans[i].data, spans[i].size));
		must(spans[i].handle ? bp_release(pool, spans[i].handle) : 0, "release");
	}
	putchar('\n');
	fflush(stdout);
}

static void call(const char *name)
{
	bp_endpoint *caller = open_as(name, BP_CALLER, BP_OPEN_ERROR_REPLIES);
	struct bp_msg reply;

	next.parts = next.n_parts ? parts : NULL;
	must(bp_request(caller, &next, &reply, sizeof(reply), 60000), "call");
	next = (struct bp_msg){ 0 };
	print_and_release(&reply);
}

static _Noreturn void serve(const char *name)
{
	for (bp_endpoint *receiver = open_as(name, BP_RECEIVER, 0);;) {
		struct bp_msg msg;

		must(bp_endpoint_recv(receiver, &msg, sizeof(msg), -1), "receive");
		if (msg.header_size == 4 && memcmp(msg.header, "fail", 4) == 0)
			msg.error = EDOM;
		must(bp_reply(receiver, &msg, sizeof(msg)), "reply");
	}
}

static _Noreturn void show(const char *name, uint32_t role)
{
	for (bp_endpoint *endpoint = open_as(name, role, 0);;) {
		struct bp_msg msg;

		must(bp_endpoint_recv(endpoint, &msg, sizeof(msg), -1), "receive");
		print_and_release(&msg);
	}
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
	} else if (strcmp(verb, "call") == 0) {
		call(operand);
	} else if (strcmp(verb, "serve") == 0) {
		serve(operand);
	} else if (strcmp(verb, "show") == 0) {
		show(operand, BP_RECEIVER);
	} else if (strcmp(verb, "watch") == 0) {
		show(operand, BP_SUBSCRIBER);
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
