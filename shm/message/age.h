/*
 * Estimates the age of a channel's oldest message, without storing a time for each message. At most
 * every 10 ms, a sender adds a *stamp* to the channel's entry. A stamp is a queue position and a
 * time, and says that no message from that position on was sent earlier.
 *
 * The entry has room for BP_STAMPS stamps. When all are in use, a new one replaces the stamp whose
 * two neighbours are closest in time. So if receivers stop, the age of the first unread message
 * stays right. For later messages, it may be too high by a seventh of the time between the oldest
 * and the newest queued message.
 *
 * Senders without the extension leave no stamps, so whoever reads the age adds one too. Stamps are
 * only hints, and racing writers may lose one.
 */
#pragma once

#include "shm/region/region.h"

#define BP_STAMP_INTERVAL_MS 10U

/*
 * Unix time in milliseconds. Unlike the monotonic clock, it is the same in all time namespaces and
 * outlasts a reboot. Reading it costs no system call.
 */
static inline uint64_t bp_coarse_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME_COARSE, &now);
	return (uint64_t)now.tv_sec * 1000 + (uint32_t)now.tv_nsec / 1000000U;
}

void bp_age_stamp(struct bp_channel_entry *entry, uint64_t position, uint64_t now_ms);

/* Call it after sending `n` messages. It adds a timestamp if the last one is old enough. */
static inline void bp_age_note(struct bp_channel_entry *entry, size_t n, uint64_t now_ms)
{
	if (bp_unlikely(now_ms - bp_load_relaxed(&entry->stamped_ms) >= BP_STAMP_INTERVAL_MS)) {
		bp_store_relaxed(&entry->stamped_ms, now_ms);
		bp_age_stamp(entry, atomic_load(&entry->tail) - n, now_ms);
	}
}

/* The age of the oldest queued message in milliseconds; 0 if the ring is empty. */
uint64_t bp_age_of_oldest(struct bp_channel_entry *entry);
