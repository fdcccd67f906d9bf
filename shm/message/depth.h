/*
 * Counts a channel's messages: those in its ring, the returned jobs and the jobs that workers have.
 * Also decides when a receiver is told of a hang-up.
 */
#pragma once

#include "shm/message/destination.h"

/* Whether bp_channel_take() might now find a message or a returned job. */
bool bp_channel_has_message(const struct bp_queue *queue);

/* How many jobs a worker has taken and not yet ended. That includes those taken away from it. */
uint64_t bp_endpoint_n_unended(const struct bp_endpoint_entry *entry);

/* How many jobs a worker, or all workers of a channel, have in hand. */
uint64_t bp_endpoint_n_jobs(const struct bp_region *region, uint32_t endpoint);
uint64_t bp_channel_n_jobs(const struct bp_channel_view *channel);

/*
 * Counts the waiting messages, returned jobs included, and the jobs in hand. A job that moves
 * meanwhile is counted at least once.
 */
void bp_channel_measure(const struct bp_channel_view *channel, uint64_t *depth, uint64_t *n_jobs);

/*
 * Whether this receiver or worker should be told of a hang-up: its senders have left, and no
 * message can come any more.
 */
bool bp_channel_has_ended(struct bp_member *member);
