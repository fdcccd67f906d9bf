/* How much a channel holds, in its ring, returned and in workers' hands; and when it has ended. */
#pragma once

#include "shm/message/destination.h"

/* Whether bp_channel_take() might not give -EAGAIN. */
bool bp_channel_has_message(const struct bp_queue *queue);

/* Jobs in hand. */
uint64_t bp_endpoint_n_jobs(const struct bp_endpoint_entry *entry);
uint64_t bp_channel_n_jobs(const struct bp_channel_view *channel);

/* The messages that are queued, returned ones too, and the jobs in hand. None is in neither. */
void bp_channel_measure(const struct bp_channel_view *channel, uint64_t *depth, uint64_t *n_jobs);

/* Whether nothing more can come for this receiver or worker. */
bool bp_channel_has_ended(struct bp_member *member);
