/*
 * The feed is a topic of parcels with two durable subscriptions, which any process may take up. A
 * journal in shared memory checks that neither misses a message, and that neither gets one again
 * once it has been confirmed.
 */
#pragma once

#include "tests/harness/parcels.h"

#define FEED_SUBSCRIPTIONS 2U
#define FEED_MAX (1U << 20)

struct feed_entry {
	_Atomic bool is_published; /* set when the send has returned */
	_Atomic uint8_t readers; /* a bit for each subscription that has had it */
	_Atomic uint32_t sequence; /* as its first reader saw it */
};

struct feed_journal {
	_Atomic uint32_t n_numbers;
	/* Sequence numbers, by subscription. A confirmed message must not come again. */
	_Atomic uint64_t last_read[FEED_SUBSCRIPTIONS], last_confirmed[FEED_SUBSCRIPTIONS];
	_Atomic uint64_t n_resumed;
	uint64_t n_published;
	struct feed_entry entries[FEED_MAX];
};

/* One thread's endpoints, each of which is opened when it is first needed. */
struct feed {
	bp_pool *pool;
	struct feed_journal *journal;
	bp_endpoint *publisher, *subscribers[FEED_SUBSCRIPTIONS];
	uint64_t last_read[FEED_SUBSCRIPTIONS]; /* on the open endpoint; 0 at first */
};

/* Creates the topic and its subscriptions, and leaves those away. */
void feed_create(struct feed *feed);

/* These tell whether there was room, or a message. Another process may have the subscription. */
bool feed_publish(struct feed *feed);
bool feed_read(struct feed *feed, unsigned subscription);
void feed_leave(struct feed *feed, unsigned subscription);

/* Makes a subscription on another topic, and removes it or its whole topic. */
void feed_subscribe_briefly(const struct feed *feed, bool removes_topic);

void feed_act_randomly(struct feed *feed, uint64_t random);

/* Once no other client is left: reads the rest, removes the topics, and empties the journal. */
void feed_conclude(struct feed *feed);
