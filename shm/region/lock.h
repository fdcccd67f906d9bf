/*
 * A process-shared lock whose word is its holder's token, taken over once that lease has ended.
 * Every wait is bounded, because the holder may be alive but stopped. No one holds two at once.
 */
#pragma once

#include "shm/region/region.h"

enum bp_patience {
	BP_WAIT_SPIN, /* a moment, and no system call */
	BP_WAIT_PROBE, /* the same, and then take it from a dead holder */
	BP_WAIT_BRIEF, /* a few time slices; none if this holder has outlasted someone before */
	BP_WAIT_LONG, /* BP_WAIT_LONG_MS */
};

#define BP_WAIT_LONG_MS 5000U
#define BP_LOCK_INHERITED 1

int bp_lock_acquire_slow(struct bp_region *region, struct bp_lock *lock, enum bp_patience patience);
void bp_lock_wake(struct bp_lock *lock);

/* 0, BP_LOCK_INHERITED if its holder died with it, or -EBUSY. */
static inline int bp_lock_acquire(struct bp_region *region, struct bp_lock *lock,
				  enum bp_patience patience)
{
	if (bp_likely(bp_cas32(&lock->word, 0, region->token)))
		return 0;
	return bp_lock_acquire_slow(region, lock, patience);
}

#define BP_LOCK_WAITED (1U << 31)
#define BP_LOCK_STALLED (1U << 30)
#define BP_TOKEN_MASK (BP_LOCK_STALLED - 1)

static inline void bp_lock_release(struct bp_lock *lock)
{
	if (bp_unlikely(atomic_exchange(&lock->word, 0) & BP_LOCK_WAITED))
		bp_lock_wake(lock);
}
