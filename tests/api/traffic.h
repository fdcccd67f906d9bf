/*
 * Many senders and many receivers on one channel, as processes or as threads. Every message must
 * arrive once, and each receiver must see each sender's messages in the order sent.
 */
#pragma once

#include "tests/harness/fixture.h"

enum {
	TRAFFIC_SENDERS = 3,
	TRAFFIC_PARTIES = 6,
	TRAFFIC_MESSAGES = 2000 /* from each sender */
};

struct traffic;

/* In memory that children share. */
struct traffic *traffic_new(const struct fixture *f, unsigned capacity);

/* Plays the next free part, as a sender or a receiver. Start TRAFFIC_PARTIES of them. */
void traffic_play(struct traffic *traffic, bp_pool *pool);

/* Waits until all has arrived, and removes the channel, which sends the receivers home. */
void traffic_await(struct traffic *traffic);

/* Asserts that each message arrived exactly once. The parties must have ended. */
void traffic_free(struct traffic *traffic);
