#include "bridge/work-queue.h"

/* A job that a bridge took and never acknowledged goes to another after this time. */
#define ACK_WAIT_NS (5 * BP_NS_PER_S)
/*
 * A job that is sent again within this time, because its acknowledgement was lost, is stored once.
 */
#define DUPLICATES_NS (30 * BP_NS_PER_S)
#define CLUSTER_REPLICAS 3
#define PENDING_MAX 65536
#define BRIDGES_MAX 4096

static natsStatus add_stream(const struct bridge_route *route, jsCtx *jetstream, const char *stream)
{
	const unsigned replicas = route->session->options->replicas;
	jsErrCode code = 0;
	jsStreamConfig config;

	jsStreamConfig_Init(&config);
	config.Name = stream;
	config.Subjects = (const char *[]){ route->subject };
	config.SubjectsLen = 1;
	config.Retention = js_WorkQueuePolicy;
	config.Storage = js_FileStorage;
	config.Discard = js_DiscardNew; /* a full stream refuses jobs, and loses none */
	config.Duplicates = DUPLICATES_NS;
	config.Replicas = replicas ? replicas : CLUSTER_REPLICAS;

	natsStatus status = js_AddStream(NULL, jetstream, &config, NULL, &code);
	if (code == JSStreamReplicasNotSupportedErr && !replicas) {
		config.Replicas = 1;
		status = js_AddStream(NULL, jetstream, &config, NULL, &code);
	}
	/* Another bridge may have been quicker. */
	return code == JSStreamNameExistErr ? NATS_OK : status;
}

static natsStatus ensure_stream(const struct bridge_route *route, jsCtx *jetstream,
				const char *stream)
{
	jsStreamInfo *info = NULL;
	const natsStatus status = js_GetStreamInfo(&info, jetstream, stream, NULL, NULL);

	jsStreamInfo_Destroy(info);
	return status == NATS_NOT_FOUND ? add_stream(route, jetstream, stream) : status;
}

static natsStatus ensure_consumer(jsCtx *jetstream, const char *stream)
{
	jsConsumerInfo *info = NULL;
	jsConsumerConfig config;

	const natsStatus status =
		js_GetConsumerInfo(&info, jetstream, stream, BRIDGE_CONSUMER, NULL, NULL);
	jsConsumerInfo_Destroy(info);
	if (status != NATS_NOT_FOUND)
		return status;

	jsConsumerConfig_Init(&config);
	config.Durable = BRIDGE_CONSUMER;
	config.AckPolicy = js_AckExplicit;
	config.AckWait = ACK_WAIT_NS;
	config.MaxAckPending = PENDING_MAX;
	config.MaxWaiting = BRIDGES_MAX;
	return js_AddConsumer(NULL, jetstream, stream, &config, NULL, NULL);
}

int bridge_work_queue_ensure(struct bridge_route *route, jsCtx *jetstream,
			     char stream[static BRIDGE_STREAM_BYTES])
{
	bridge_stream(stream, route->subject);

	natsStatus status = ensure_stream(route, jetstream, stream);
	if (status == NATS_OK)
		status = ensure_consumer(jetstream, stream);
	if (status == NATS_OK)
		return 0;
	return bridge_route_trouble(route,
				    status == NATS_NO_RESPONDERS
					    ? "reach JetStream (is it enabled on the server?)"
					    : "find or create the work queue",
				    status);
}
