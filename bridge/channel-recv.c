/*
 * From a work queue to its channel. A job that is in this pool is out of other hosts' reach, so the
 * bridge fetches only what the workers here are about to need; see demand.h.
 */
#include "bridge/channel.h"

#include "bridge/dead-letter.h"
#include "bridge/demand.h"
#include "bridge/pull.h"

#define BATCH_BYTES (16 * BP_MIB)
/* A fetch waits for a whole batch, which never comes if another host took a part of it. */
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
	struct bridge_pull pull;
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

/* Each job is acknowledged or handed back to the server, and destroyed. */
static int deliver_all(struct receiver *receiver, const struct bridge_batch *batch)
{
	const uint64_t deadline_ns = bp_now_ns() + 2 * ROOM_WAIT_MS * BP_NS_PER_MS;
	int r = 0;

	for (unsigned i = 0; i < batch->n_jobs; i++) {
		natsMsg *in = batch->jobs[i];

		if (r == 0)
			r = bp_now_ns() < deadline_ns ? deliver(receiver, in) : -ETIMEDOUT;
		if (r == 0) {
			bridge_pull_acknowledge(&receiver->pull, in);
		} else if (r == -E2BIG || r == -EDQUOT) {
			if (bridge_log_is_due(&receiver->route->message_limit))
				bridge_route_log(receiver->route,
						 "left a job of %d bytes on the server: %s",
						 natsMsg_GetDataLength(in), bp_strerror(r));
			bridge_pull_hand_back(&receiver->pull, in, REFUSAL_DELAY_MS);
			r = 0;
		} else {
			bridge_pull_hand_back(&receiver->pull, in, 0);
		}
		natsMsg_Destroy(in);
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
	const unsigned n = (unsigned)BP_MAX(BP_MIN(n_wanted, receiver->n_waiting), 1);
	char stream[BRIDGE_STREAM_BYTES];
	struct bridge_batch batch;

	const natsStatus status = bridge_pull_fetch(
		&receiver->pull, n, n > 1 ? BATCH_WAIT_MS : BRIDGE_SLICE_MS, &batch);
	receiver->n_waiting = 0;
	if (status == NATS_TIMEOUT)
		return ++receiver->n_idle_fetches % IDLE_FETCHES_PER_CHECK
			       ? 0
			       : bridge_work_queue_ensure(receiver->route, receiver->jetstream,
							  stream);
	if (status != NATS_OK)
		return bridge_route_retry(receiver->route, "fetch jobs",
					  receiver->pull.refusal[0] ? receiver->pull.refusal
								    : BRIDGE_CAUSE(status));

	receiver->n_idle_fetches = 0;
	receiver->n_waiting = count_waiting(batch.jobs[batch.n_jobs - 1]);
	return deliver_all(receiver, &batch);
}

static int subscribe(struct receiver *receiver)
{
	struct bridge_route *route = receiver->route;
	char stream[BRIDGE_STREAM_BYTES];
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

	status = bridge_pull_init(&receiver->pull, route->session->server->connection, stream);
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
	bridge_pull_fini(&receiver.pull);
	jsCtx_Destroy(receiver.jetstream);
	return r;
}
