#include "shm/region/lock.h"

#include "shm/sync/futex.h"
#include "shm/sync/killpoint.h"

/*
 * How many times to try a busy lock before sleeping. That many tries take about as long as the
 * lock's holder needs for one batch of allocations.
 */
#define N_SPINS 200U
#define BRIEF_NS (10 * BP_NS_PER_MS)
/* A holder that dies wakes nobody, so waiters wake this often to check that the holder is alive. */
#define SLICE_NS (2 * BP_NS_PER_MS)

static bool spin(const struct bp_region *region, struct bp_lock *lock)
{
	for (unsigned i = 0; i < N_SPINS; i++) {
		const uint32_t word = bp_load_relaxed(&lock->word);

		if (word & BP_LOCK_STALLED)
			break;
		if (word == 0 && bp_cas32(&lock->word, 0, region->token))
			return true;
		bp_cpu_relax();
	}
	return false;
}

static bool holder_is_dead(struct bp_region *region, uint32_t word)
{
	const uint32_t token = word & BP_TOKEN_MASK;

	return token != region->token && !region->is_alive(region, token);
}

int bp_lock_acquire_slow(struct bp_region *region, struct bp_lock *lock, enum bp_patience patience)
{
	if (spin(region, lock))
		return 0;
	if (patience == BP_WAIT_SPIN)
		return -EBUSY;

	const uint64_t start_ns = bp_now_ns();
	const uint64_t limit_ns = patience == BP_WAIT_LONG    ? BP_WAIT_LONG_MS * BP_NS_PER_MS
				  : patience == BP_WAIT_BRIEF ? BRIEF_NS
							      : 0;
	for (;;) {
		const uint32_t word = atomic_load(&lock->word);
		const uint64_t waited_ns = bp_now_ns() - start_ns;
		const bool hopeless = patience == BP_WAIT_BRIEF && (word & BP_LOCK_STALLED);
		const bool giving_up = hopeless || waited_ns >= limit_ns;

		/*
		 * Take the lock if it is free, or if its holder is dead. If a living client takes
		 * the lock after our check, our compare-and-swap fails, because that client's token
		 * differs from the dead one's. A token recurs only after its slot has been reused
		 * 2^19 times.
		 */
		if (word == 0 ||
		    ((giving_up || waited_ns >= SLICE_NS) && holder_is_dead(region, word))) {
			if (!bp_cas32(&lock->word, word, region->token | BP_LOCK_WAITED))
				continue;
			if (word == 0)
				return 0;
			BP_KILL_POINT("lock.inherited");
			return BP_LOCK_INHERITED;
		}
		if (giving_up) {
			if (patience != BP_WAIT_PROBE)
				bp_cas32(&lock->word, word,
					 word | BP_LOCK_STALLED | BP_LOCK_WAITED);
			return -EBUSY;
		}
		if (bp_cas32(&lock->word, word, word | BP_LOCK_WAITED))
			bp_futex_wait(&lock->word, word | BP_LOCK_WAITED, SLICE_NS);
	}
}

void bp_lock_wake(struct bp_lock *lock)
{
	BP_KILL_POINT("lock.released");
	bp_futex_wake(&lock->word, 1);
}
