/* Receiving from a channel: a queued message or a returned job, by the protocol in job.h. */
#pragma once

#include "shm/message/destination.h"

/*
 * Receives one message: as a job for a worker, else as an ordinary reference. It neither waits nor
 * wakes senders.
 */
int bp_channel_take(struct bp_member *member, struct bp_content *content);

/*
 * As bp_channel_take(), for a further job of a worker's batch. -EALREADY if the next job has been
 * tried before, and so must be given alone.
 */
int bp_channel_take_more(struct bp_member *worker, struct bp_content *content);

/*
 * For a `bp_channel`, which has no endpoint: takes a returned job as an ordinary reference. False
 * if there is none, or if a message in the ring should go first.
 */
bool bp_channel_take_returned(const struct bp_queue *queue, struct bp_message *message);
