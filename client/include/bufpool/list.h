/*
 * Looking at a pool's channels and topics without opening them. Include <bufpool.h> rather than
 * this file.
 *
 * The calls take no lock and never wait, so under load the figures are no snapshot. What a callback
 * is given lasts until it returns, and the structures may grow at their ends. A callback may call
 * the library; a result other than 0 ends the listing, and is the call's result.
 */
#ifndef BUFPOOL_LIST_H
#define BUFPOOL_LIST_H

#include <bufpool/endpoint.h>

#ifdef __cplusplus
extern "C" {
#endif

/*
 * One opener of a channel or topic: an endpoint or, with role 0, a client that has used
 * bp_channel_open() and has no endpoint.
 */
struct bp_opener_info {
	const char *command; /* any bytes */
	int32_t pid; /* as the daemon sees it */
	uint32_t client; /* its slot */
	uint32_t role; /* enum bp_role, or 0 */
	uint32_t overflow; /* subscriber: enum bp_overflow */
	uint64_t id; /* no other endpoint of the pool has had it; 0 with role 0 */
	uint64_t n_messages; /* messages that it has sent, or received */
	uint64_t n_jobs; /* worker: its unfinished jobs */
	uint64_t depth; /* subscriber: messages that wait for it */
	uint64_t oldest_age_ms; /* subscriber: the age of its oldest waiting message */
	uint64_t n_missed; /* subscriber: messages dropped, reported to it or not */
};

/* A channel or a topic. Totals count from its creation: for a rate, subtract two readings. */
struct bp_destination_info {
	const char *name; /* any bytes */
	uint32_t flags; /* BP_OPEN_TEMPORARY */
	uint32_t capacity;
	uint64_t max_bytes; /* or BP_NO_BYTE_LIMIT */
	const char *dead_letter; /* or NULL */
	uint32_t max_deliveries;
	uint32_t history;

	uint64_t depth; /* queued messages and returned jobs; may exceed the capacity */
	uint64_t bytes; /* the capacities of those messages' buffers */
	uint64_t oldest_age_ms; /* 0 if it is empty; an estimate, see bp_channel_list(3) */
	uint64_t n_jobs; /* in workers' hands */

	uint64_t n_sent;
	uint64_t n_received; /* a channel's first deliveries; a topic's, over all subscribers */
	uint64_t n_returned; /* times that a job came back */
	/* A channel's jobs moved to the dead-letter channel; messages that subscribers missed. */
	uint64_t n_dropped;

	size_t n_openers; /* 0 if nobody has it open */
	const struct bp_opener_info *const *openers;
};

typedef int bp_destination_fn(void *context, const struct bp_destination_info *info);

/*
 * Calls `visit` for the channel or topic `name`, or gives -ENOENT; with NULL, for every one. Under
 * a 0.1 daemon there are no topics.
 */
BP_EXPORT int bp_channel_list(bp_pool *pool, const char *name, bp_destination_fn *visit,
			      void *context);
BP_EXPORT int bp_topic_list(bp_pool *pool, const char *name, bp_destination_fn *visit,
			    void *context);

/* The library holds a reference to the buffer during the call. */
typedef int bp_msg_fn(void *context, const struct bp_msg *msg);

/*
 * Shows a channel's messages without taking them: jobs that are in hand or returned, and then the
 * queue from its oldest. `deliveries` counts past deliveries, so it is 0 for a queued message;
 * `job` and `request` are 0. A message that moves meanwhile may be left out, or shown twice.
 * -ENOENT.
 */
BP_EXPORT int bp_channel_peek(bp_pool *pool, const char *name, bp_msg_fn *visit, void *context);

/* As bp_channel_peek(), for the messages that a topic holds, with their `origin`. */
BP_EXPORT int bp_topic_peek(bp_pool *pool, const char *name, bp_msg_fn *visit, void *context);

/*
 * Through a BP_SENDER, puts back a message that bp_channel_peek() showed. If its `deliveries` is
 * not 0, it becomes a returned job with that count, even in a full channel. Otherwise it is sent
 * with timeout 0, and may exceed the channel's `max_bytes`.
 */
BP_EXPORT int bp_endpoint_restore(bp_endpoint *endpoint, const struct bp_msg *msg, size_t msg_size);

#ifdef __cplusplus
}
#endif

#endif
