/*
 * Statistics: how many buffers have been allocated, and how many have lost their last reference.
 *
 * A thread counts the hits of its cache in its own cache entry (table.h), with plain stores. Other
 * allocations and releases are counted in one shared table, with atomic additions. No count is ever
 * moved or reset, so the sums only rise, and stay right when a client closes or dies. A kill may
 * lose the counts of the call that it interrupts. Clients without the extension count nothing.
 */
#pragma once

#include "shm/cache/table.h"

struct bp_turnover {
	uint64_t n_allocations;
	uint64_t n_releases;
};

struct bp_turnovers {
	struct bp_turnover total;
	struct bp_turnover classes[BP_CLASSES]; /* BP_CLASS_HUGE included */
	struct bp_turnover arenas[BP_ARENAS_MAX]; /* huge buffers belong to no arena */
};

/* Sums up all counts, without a lock. They are all zeros without the extension. */
void bp_counts_read(const struct bp_region *region, struct bp_turnovers *turnovers);

/*
 * The shared counters for the arena and size class of the buffer with record `index`. The caller
 * must hold that buffer. NULL if the region has no such counters.
 */
struct bp_count *bp_counts_of(const struct bp_region *region, uint64_t index);

static inline void bp_count_allocation(struct bp_count *shared)
{
	if (shared)
		bp_add_relaxed(&shared->n_allocations, 1);
}

static inline void bp_count_release(struct bp_count *shared)
{
	if (shared)
		bp_add_relaxed(&shared->n_releases, 1);
}

/* Adds to a counter that only the calling thread writes, so it needs no locked instruction. */
static inline void bp_count_own(_Atomic uint64_t *counter, uint64_t n)
{
#if defined(__x86_64__)
	/* One unlocked add. The compiler would make three instructions of the code below. */
	__asm__("addq %1, %0" : "+m"(*(uint64_t *)counter) : "er"(n));
#else
	bp_store_relaxed(counter, bp_load_relaxed(counter) + n);
#endif
}
