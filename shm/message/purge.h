/* Emptying a channel that stays in use. */
#pragma once

#include "shm/share/queue.h"

/*
 * Releases the messages that are queued now and the returned jobs, and fails those that are
 * requests. The caller must have the channel open. Returns how many.
 */
uint64_t bp_purge(const struct bp_queue *queue);
