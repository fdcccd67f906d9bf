/* Receiving from a channel: a queued message or a returned job, by the protocol in job.h. */
#pragma once

#include "shm/message/destination.h"

/*
 * Receives one message: as a job for a worker, else as an ordinary reference. It neither waits nor
 * wakes senders.
 */
int bp_channel_take(struct bp_member *member, struct bp_content *content);

/* For a plain bp_channel: takes a returned job, if one is due, as an ordinary reference. */
bool bp_channel_take_returned(const struct bp_queue *queue, struct bp_message *message);
