/*
 * From a channel to its work queue. The bridge is one of the channel's workers. It publishes a
 * batch of jobs without waiting between them, and acknowledges each in the pool once the server has
 * stored it. What the server did not confirm is sent again singly, under the same id.
 */
#include "bridge/channel.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/random.h>

#include "bridge/dead-letter.h"
#include "bridge/work-queue.h"

#define BATCH_JOBS 256U
#define BATCH_BYTES (8 * BP_MIB)
#define RETRY_NS (200 * BP_NS_PER_MS)
#define ID_KEY "Nats-Msg-Id"

struct sender {
	struct bridge_route *route;
	jsCtx *jetstream;
	uint64_t first_id; /* of the batch; ids count up from a random number */
	struct bp_msg jobs[BATCH_JOBS];
	size_t n_jobs;
};

/*
 * The ids that the server has confirmed, at the id modulo BATCH_JOBS, for each route. libnats may
 * report one after its sender has ended, so these last as long as the process.
 */
static _Atomic uint64_t confirmed_ids[BRIDGE_ROUTES_MAX][BATCH_JOBS];

static _Atomic uint64_t *confirmed_ids_of(const struct bridge_route *route)
{
	return confirmed_ids[route->options - route->session->options->routes];
}

static void on_answer(jsCtx *jetstream, natsMsg *out, jsPubAck *ack, jsPubAckErr *error,
		      void *context)
{
	_Atomic uint64_t *ids = context;
	const char *text = NULL;

	(void)jetstream;
	(void)error;
	if (ack && natsMsgHeader_Get(out, ID_KEY, &text) == NATS_OK) {
		const uint64_t id = strtoull(text, NULL, 16);

		ids[id % BATCH_JOBS] = id;
	}
	natsMsg_Destroy(out);
}

static natsStatus export_job(const struct sender *sender, size_t i, natsMsg **out)
{
	const natsStatus status = bridge_route_export(sender->route, &sender->jobs[i], out);
	char id[sizeof("0123456789abcdef")];

	(void)snprintf(id, sizeof(id), "%016" PRIx64, sender->first_id + i);
	return status == NATS_OK ? natsMsgHeader_Set(*out, ID_KEY, id) : status;
}

/* Waits for the first job alone. An error after the first shows again at the next call. */
static int take_and_publish(struct sender *sender)
{
	for (size_t bytes = 0; sender->n_jobs < BATCH_JOBS && bytes < BATCH_BYTES;) {
		struct bp_msg *job = &sender->jobs[sender->n_jobs];
		natsMsg *out = NULL;

		const int r = bp_endpoint_recv(sender->route->endpoint, job, sizeof(*job),
					       sender->n_jobs ? 0 : -1);
		if (r < 0)
			return sender->n_jobs ? 0 : r;
		bytes += job->buf.size;
		sender->n_jobs++;
		if (!bridge_route_await_server(sender->route))
			return -EINTR;

		/* On success, libnats takes the message over. */
		if (export_job(sender, sender->n_jobs - 1, &out) == NATS_OK)
			js_PublishMsgAsync(sender->jetstream, &out, NULL);
		natsMsg_Destroy(out);
	}
	return 0;
}

static void await_answers(const struct sender *sender)
{
	natsMsgList unanswered = { 0 };
	jsPubOptions options;

	jsPubOptions_Init(&options);
	options.MaxWait = BRIDGE_REQUEST_MS;
	if (js_PublishAsyncComplete(sender->jetstream, &options) != NATS_OK &&
	    js_PublishAsyncGetPendingList(&unanswered, sender->jetstream) == NATS_OK)
		natsMsgList_Destroy(&unanswered);
}

static int set_aside(const struct sender *sender, const struct bp_msg *job, natsStatus status)
{
	const struct bridge_session *session = sender->route->session;
	char reason[128] = "it is above the stream's max_msg_size";

	if (job->n_parts > 0)
		(void)snprintf(reason, sizeof(reason), BRIDGE_PARTS_REASON);
	else if (status == NATS_MAX_PAYLOAD)
		(void)snprintf(reason, sizeof(reason),
			       "with its headers, it is above the server's max_payload of %" PRId64,
			       natsConnection_GetMaxPayload(session->server->connection));

	const int r = bp_retain(session->pool, job->buf.handle, NULL);
	return r < 0 ? r : bridge_dead_letter(sender->route, job, reason);
}

/* Tries until the server has stored the job, or can never take it. */
static int publish_singly(const struct sender *sender, size_t i)
{
	char stream[BRIDGE_STREAM_BYTES];

	while (bridge_route_await_server(sender->route)) {
		jsErrCode code = 0;
		natsMsg *out = NULL;

		natsStatus status = export_job(sender, i, &out);
		if (status == NATS_OK)
			status = js_PublishMsg(NULL, sender->jetstream, out, NULL, &code);
		natsMsg_Destroy(out);
		if (status == NATS_OK)
			return 0;
		if (sender->jobs[i].n_parts > 0 || status == NATS_MAX_PAYLOAD ||
		    code == JSStreamMessageExceedsMaximumErr)
			return set_aside(sender, &sender->jobs[i], status);

		bridge_route_trouble(sender->route, "store a job", status);
		bp_pause_ns(RETRY_NS);
		if (status == NATS_NO_RESPONDERS)
			bridge_work_queue_ensure(sender->route, sender->jetstream, stream);
	}
	return -EINTR;
}

/* A job that is still in hand after a failure goes back when the endpoint is closed. */
static int send_batch(struct sender *sender)
{
	const _Atomic uint64_t *ids = confirmed_ids_of(sender->route);

	sender->first_id += sender->n_jobs;
	sender->n_jobs = 0;

	int failure = take_and_publish(sender);
	await_answers(sender);
	for (size_t i = 0; i < sender->n_jobs; i++) {
		const uint64_t id = sender->first_id + i;

		int r = ids[id % BATCH_JOBS] == id ? 0
			: failure		   ? failure
						   : publish_singly(sender, i);
		if (r == 0)
			r = bp_job_ack(sender->route->endpoint, sender->jobs[i].job);
		if (r < 0)
			failure = r;
	}
	return failure;
}

int bridge_send_channel(struct bridge_route *route)
{
	struct sender sender = { .route = route };
	char stream[BRIDGE_STREAM_BYTES];
	jsOptions options;

	if (!bridge_route_await_server(route))
		return -EINTR;
	if (getrandom(&sender.first_id, sizeof(sender.first_id), 0) < 0)
		return bp_errno();

	jsOptions_Init(&options);
	options.Wait = BRIDGE_REQUEST_MS;
	options.PublishAsync.AckHandler = on_answer;
	options.PublishAsync.AckHandlerClosure = confirmed_ids_of(route);

	const natsStatus status = natsConnection_JetStream(
		&sender.jetstream, route->session->server->connection, &options);
	int r = status == NATS_OK ? bridge_work_queue_ensure(route, sender.jetstream, stream)
				  : bridge_route_trouble(route, "use JetStream", status);
	if (r == 0)
		bridge_route_log(route, "sending to the work queue %s", stream);
	while (r == 0)
		r = bridge_route_await_server(route) ? send_batch(&sender) : -EINTR;
	jsCtx_Destroy(sender.jetstream);
	return r;
}
