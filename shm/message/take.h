/* Receiving from a channel: a queued message or a returned job, by the protocol in job.h. */
#pragma once

#include "shm/message/destination.h"

/* Takes a job for a worker, else an ordinary reference. Neither waits nor wakes senders. */
int bp_channel_take(struct bp_member *member, struct bp_content *content);

/* For a plain channel object: takes a returned job, if one is due, as an ordinary reference. */
bool bp_channel_take_returned(const struct bp_queue *queue, struct bp_message *message);
