/*
 * A descriptor for a channel's event. A futex cannot be polled, so a thread sleeps on it and
 * writes to a pipe; senders and receivers in other processes do nothing different.
 */
#pragma once

#include "shm/share/queue.h"

struct bp_watch;

/* The caller holds the fork lock until the watch is where its fork handler finds it. */
int bp_watch_new(const struct bp_queue *queue, enum bp_queue_event event, struct bp_watch **watch);

int bp_watch_fd(const struct bp_watch *watch);

/* After -EAGAIN: makes the descriptor unreadable until the event comes again. */
void bp_watch_rearm(struct bp_watch *watch);

/* Both accept NULL. */
void bp_watch_forked(struct bp_watch *watch);
void bp_watch_free(struct bp_watch *watch);
