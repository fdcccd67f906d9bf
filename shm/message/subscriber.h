/* A subscriber's side of the protocol in topic.h. */
#pragma once

#include "shm/message/destination.h"

/*
 * Sets a joining subscriber's cursor to the tail, less the messages that it replays from the
 * history.
 */
void bp_subscriber_set_cursor(struct bp_member *subscriber, uint32_t replay);

/*
 * Retains the subscriber's next message, without waiting. It also truncates the topic, and wakes a
 * publisher that now has room.
 */
int bp_subscriber_receive(struct bp_member *subscriber, struct bp_content *content,
			  struct bp_effect *effect);

/* False if bp_subscriber_receive() would give -EAGAIN now. */
bool bp_subscriber_has_message(const struct bp_member *subscriber);

struct bp_subscriber_figures {
	uint64_t n_received, n_missed;
	uint64_t depth;
	uint64_t position; /* of the next message that the subscriber will get */
};

struct bp_subscriber_figures bp_subscriber_measure(const struct bp_topic_view *topic,
						   const struct bp_endpoint_entry *entry);

/* Adds the counts of a subscriber that is leaving to the topic's totals. */
void bp_subscriber_add_totals(const struct bp_topic_view *topic,
			      const struct bp_endpoint_entry *entry);
