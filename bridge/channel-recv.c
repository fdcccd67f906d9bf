/*
 * From a work queue to its channel. A job that is in this pool is out of other hosts' reach, so the
 * bridge fetches only what the workers here are about to need; see demand.h.
 */
#include "bridge/channel.h"

#include "bridge/dead-letter.h"
#include "bridge/demand.h"
#include "bridge/work-queue.h"

#define BATCH_BYTES (16 * BP_MIB)
/* libnats waits for a whole batch, which never comes if another host took a part of it. */
#define BATCH_WAIT_MS 50
/* Well below the server's wait for an acknowledgement. */
#define ROOM_WAIT_MS 1000
/* A job that this host cannot take is offered again after so long, perhaps to another host. */
#define REFUSAL_DELAY_MS 1000
/* A fetch from a work queue that has been deleted looks like one from an empty queue. */
#define IDLE_FETCHES_PER_CHECK 10U

struct receiver {
	struct bridge_route *route;
	jsCtx *jetstream;
	natsSubscription *subscription;
	struct bridge_demand demand;
	uint64_t
		n_waiting; /* on the server, and of a size to fetch at once, as the last job told */
	unsigned n_idle_fetches;
};

/* -ETIMEDOUT if the pool or the channel has no room for now. */
static int deliver(struct receiver *receiver, natsMsg *in)
{
	struct bridge_route *route = receiver->route;
	struct bp_msg msg;
	bool header_fits;

	int r = bridge_route_import(route, in, ROOM_WAIT_MS, &msg, &header_fits);
	if (r < 0)
		return r;
	if (!header_fits)
		return bridge_dead_letter(route, &msg, "its header is above 64 bytes, and was cut");

	r = bridge_route_send(route, &msg, ROOM_WAIT_MS);
	if (r == 0)
		bridge_demand_count_job(&receiver->demand);
	return r;
}

/* Each job is acknowledged, or handed back to the server. */
static int deliver_all(struct receiver *receiver, const natsMsgList *batch)
{
	const uint64_t deadline_ns = bp_now_ns() + 2 * ROOM_WAIT_MS * BP_NS_PER_MS;
	int r = 0;

	for (int i = 0; i < batch->Count; i++) {
		natsMsg *in = batch->Msgs[i];

		if (r == 0)
			r = bp_now_ns() < deadline_ns ? deliver(receiver, in) : -ETIMEDOUT;
		if (r == 0) {
			natsMsg_Ack(in, NULL);
		} else if (r == -E2BIG || r == -EDQUOT) {
			if (bridge_log_is_due(&receiver->route->message_limit))
				bridge_route_log(receiver->route,
						 "left a job of %d bytes on the server: %s",
						 natsMsg_GetDataLength(in), bp_strerror(r));
			natsMsg_NakWithDelay(in, REFUSAL_DELAY_MS, NULL);
			r = 0;
		} else {
			natsMsg_Nak(in, NULL);
		}
	}
	if (r != -ETIMEDOUT)
		return r;

	/* Without a pause, this host would be the first to ask for those jobs again. */
	bp_pause_ns(BRIDGE_SLICE_MS * BP_NS_PER_MS);
	return 0;
}

static uint64_t count_waiting(natsMsg *last)
{
	const uint64_t n_fitting = BATCH_BYTES / ((uint64_t)natsMsg_GetDataLength(last) + 1);
	jsMsgMetaData *metadata = NULL;

	if (natsMsg_GetMetaData(&metadata, last) != NATS_OK)
		return 0;

	const uint64_t n = BP_MIN(metadata->NumPending, n_fitting);
	jsMsgMetaData_Destroy(metadata);
	return n;
}

static int fetch(struct receiver *receiver, unsigned n_wanted)
{
	const int n = (int)BP_MAX(BP_MIN(n_wanted, receiver->n_waiting), 1);
	char stream[BRIDGE_STREAM_BYTES];
	natsMsgList batch = { 0 };

	const natsStatus status = natsSubscription_Fetch(
		&batch, receiver->subscription, n, n > 1 ? BATCH_WAIT_MS : BRIDGE_SLICE_MS, NULL);
	receiver->n_waiting = 0;
	if (status == NATS_TIMEOUT || status == NATS_NOT_FOUND)
		return ++receiver->n_idle_fetches % IDLE_FETCHES_PER_CHECK
			       ? 0
			       : bridge_work_queue_ensure(receiver->route, receiver->jetstream,
							  stream);
	if (status != NATS_OK)
		return bridge_route_trouble(receiver->route, "fetch jobs", status);

	receiver->n_idle_fetches = 0;
	if (batch.Count > 0)
		receiver->n_waiting = count_waiting(batch.Msgs[batch.Count - 1]);

	const int r = deliver_all(receiver, &batch);
	natsMsgList_Destroy(&batch);
	return r;
}

static int subscribe(struct receiver *receiver)
{
	struct bridge_route *route = receiver->route;
	char stream[BRIDGE_STREAM_BYTES];
	jsSubOptions binding;
	jsOptions options;

	jsOptions_Init(&options);
	options.Wait = BRIDGE_REQUEST_MS;

	natsStatus status = natsConnection_JetStream(&receiver->jetstream,
						     route->session->server->connection, &options);
	if (status != NATS_OK)
		return bridge_route_trouble(route, "use JetStream", status);

	const int r = bridge_work_queue_ensure(route, receiver->jetstream, stream);
	if (r < 0)
		return r;

	/* Only bind: libnats may delete a consumer that the subscription itself created. */
	jsSubOptions_Init(&binding);
	binding.Stream = stream;
	binding.Consumer = BRIDGE_CONSUMER;
	status = js_PullSubscribe(&receiver->subscription, receiver->jetstream, NULL,
				  BRIDGE_CONSUMER, NULL, &binding, NULL);
	if (status != NATS_OK)
		return bridge_route_trouble(route, "join the work queue", status);
	bridge_route_log(route, "receiving from the work queue %s", stream);
	return 0;
}

int bridge_recv_channel(struct bridge_route *route)
{
	struct receiver receiver = { .route = route, .demand = { .route = route } };
	int r = bridge_route_await_server(route) ? subscribe(&receiver) : -EINTR;

	while (r == 0) {
		const int n_wanted = bridge_demand_await(&receiver.demand);

		if (n_wanted < 0)
			r = n_wanted;
		else
			r = bridge_route_await_server(route) ? fetch(&receiver, (unsigned)n_wanted)
							     : -EINTR;
	}
	natsSubscription_Destroy(receiver.subscription);
	jsCtx_Destroy(receiver.jetstream);
	return r;
}
