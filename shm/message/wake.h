/*
 * Waking those who sleep on a channel or topic: one for each message, or for each freed ring slot.
 *
 * The one that is woken might never act. If it dies, the sweep wakes all the others. If it stops,
 * or there is no daemon, they find out when their sleep ends, which is within a second. A client
 * without the extension may sleep only to make a descriptor readable, and passes no wake-up on, so
 * all are woken on a channel that one has open.
 *
 * The kernel wakes in order of arrival, but a running sender could take each freed slot before the
 * woken one gets there. So a sender that keeps losing takes the turn (struct bp_turn), and other
 * senders that may wait yield until it is through. The turn is only a courtesy: the ring is
 * right without it, and it is taken from a sender that does not answer.
 */
#pragma once

#include "shm/message/destination.h"
#include "shm/sync/sleepers.h"

/* Whether a client that does not know the extension has the channel open. */
bool bp_channel_has_old_opener(const struct bp_region *region,
			       const struct bp_channel_entry *entry);

void bp_wake_slow(const struct bp_region *region, struct bp_channel_entry *entry,
		  enum bp_queue_event event, size_t n);

static inline bool bp_has_sleepers(const struct bp_channel_entry *entry, enum bp_queue_event event)
{
	return atomic_load(&entry->sleepers[event]) & BP_SLEEPING;
}

/* Call it after making `n` messages, or room for `n`, available on a channel or topic. */
static inline void bp_wake(const struct bp_region *region, struct bp_channel_entry *entry,
			   enum bp_queue_event event, size_t n)
{
	if (bp_unlikely(bp_has_sleepers(entry, event)))
		bp_wake_slow(region, entry, event, n);
}

static inline void bp_destination_wake(const struct bp_destination *destination,
				       enum bp_queue_event event, size_t n)
{
	bp_wake(destination->region, destination->entry, event, n);
}
