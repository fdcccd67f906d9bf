/*
 * Waking the threads that sleep on a channel or topic. One thread is woken for each new message, or
 * for each freed ring slot.
 *
 * The woken thread might never act. If its process dies, the sweep wakes all the other sleepers. If
 * it is stopped, or there is no daemon, the others notice when their sleep times out, within a
 * second. A client without the extension may sleep only in order to make a descriptor readable, and
 * then takes no message and wakes nobody else. So on a channel that such a client has open, all
 * sleepers are woken.
 *
 * The kernel wakes sleepers in order of arrival. But a running sender could take each freed slot
 * before the woken sender gets there. So a sender that keeps losing takes the *turn* (struct
 * bp_turn), and other blocking senders wait until it has sent. The turn serves only fairness: the
 * ring is correct without it, and a sender that does not respond loses it.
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
