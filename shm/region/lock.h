/*
 * A lock between processes that outlives its holder. It guards each arena, and the tables of names
 * and channels.
 *
 * A robust pthread mutex would not do. It names its holder by a thread id, which means nothing in
 * another PID namespace, and it keeps pointers in memory that every peer can overwrite. This lock
 * is one futex word, 0 while it is free:
 *
 *   waited:1 | stalled:1 | the holder's token:30
 *
 * A token names one connection, and the kernel knows whether that connection's lease (lease.h)
 * still stands. So the compare-and-swap that takes the lock also says who has it, and anyone can
 * ask whether that holder lives. Time never decides this: a holder that is merely stopped keeps the
 * lock.
 *
 * To acquire:
 *   1. Compare-and-swap 0 to the token. If that fails, spin for a moment.
 *   2. Set WAITED and sleep. A holder that dies wakes nobody, so each sleep is short.
 *   3. If the holder's lease has ended, or only lingers, compare-and-swap its word to the token.
 *      One waiter wins, and gets BP_LOCK_INHERITED: it must first repair what the lock guards.
 *   4. When patience runs out, set STALLED and give -EBUSY. The flag lets later callers, who have
 *      other arenas to try, give up at once.
 *
 * To release:
 *   5. Exchange the word for 0, which also clears both flags.
 *   6. If it was WAITED, wake one sleeper.
 *
 * A death after step 1 or 3 leaves a dead token, which the next caller or the sweep takes over; a
 * death during a repair just causes another. A death after step 5 costs the sleepers one sleep.
 * Nobody holds two of these locks at once, so there is no order among them, and no deadlock.
 * tests/model/lock.pml checks this protocol.
 */
#pragma once

#include "shm/region/region.h"

enum bp_patience {
	BP_WAIT_SPIN, /* spin for a moment, with no system call */
	BP_WAIT_PROBE, /* spin, and then take the lock over if its holder is dead */
	/*
	 * As BP_WAIT_PROBE, but on failure mark the lock as STALLED, so that others do not wait for
	 * it. For a caller that has already waited long enough.
	 */
	BP_WAIT_GLANCE,
	BP_WAIT_BRIEF, /* wait a few time slices, unless the lock is STALLED already */
	BP_WAIT_LONG, /* wait up to BP_WAIT_LONG_MS */
};

#define BP_WAIT_LONG_MS 5000U
#define BP_LOCK_INHERITED 1

int bp_lock_acquire_slow(struct bp_region *region, struct bp_lock *lock, enum bp_patience patience);
void bp_lock_wake(struct bp_lock *lock);

/* Returns 0, BP_LOCK_INHERITED if the lock was taken over from a dead holder, or -EBUSY. */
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
