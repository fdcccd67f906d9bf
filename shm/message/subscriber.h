/* A subscriber's side of the protocol in topic.h. */
#pragma once

#include "shm/message/destination.h"

/* Sets a joining subscriber's cursor: to the tail, less what it replays of the history. */
void bp_subscriber_place(struct bp_member *subscriber, uint32_t replay);

/* Retains the next message. Never waits; it trims, and wakes a publisher that now has room. */
int bp_subscriber_receive(struct bp_member *subscriber, struct bp_content *content,
			  struct bp_effect *effect);

/* Whether receiving might not give -EAGAIN. */
bool bp_subscriber_has_message(const struct bp_member *subscriber);

struct bp_subscriber_figures {
	uint64_t n_received, n_missed;
	uint64_t depth;
	uint64_t position; /* of the first message that waits for it */
};

struct bp_subscriber_figures bp_subscriber_measure(const struct bp_topic_view *topic,
						   const struct bp_endpoint_entry *entry);

/* Adds the figures of one that is leaving to the topic's. */
void bp_subscriber_add_totals(const struct bp_topic_view *topic,
			      const struct bp_endpoint_entry *entry);
