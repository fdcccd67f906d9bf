/*
 * A descriptor for a channel's event. A futex cannot be polled, so a thread sleeps on it and
 * writes to a pipe; senders and receivers in other processes do nothing different.
 */
#pragma once

#include <bufpool/channel.h>

#include "shm/share/queue.h"

struct bp_poller;

/* The caller holds the fork lock until the poller is where its fork handler finds it. */
int bp_poller_new(bp_channel *channel, enum bp_queue_event event, struct bp_poller **poller);

int bp_poller_fd(const struct bp_poller *poller);

/* After -EAGAIN: makes the descriptor unreadable until the event comes again. */
void bp_poller_rearm(struct bp_poller *poller);

/* Both accept NULL. */
void bp_poller_forked(struct bp_poller *poller);
void bp_poller_free(struct bp_poller *poller);
