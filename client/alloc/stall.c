#include "client/alloc/stall.h"

#include "shm/region/clients.h"
#include "shm/region/lock.h"

/*
 * How long one holder may keep an arena's lock before it is taken for stopped. A holder that was
 * merely preempted waits for a time slice of every busy thread, so the time grows with their
 * number.
 */
#define STALL_NS (2 * BP_NS_PER_S)
#define STALL_NS_PER_THREAD (5 * BP_NS_PER_MS)
/* The pauses double, so that a crowd of waiting threads leaves the processors to that holder. */
#define PAUSE_NS_MIN BP_NS_PER_MS
#define PAUSE_NS_MAX (64 * BP_NS_PER_MS)

/* The token of a holder that has outlasted somebody's patience, or 0. */
static uint32_t stalled_holder(const struct bp_lock *lock)
{
	const uint32_t word = atomic_load(&lock->word);

	return word & BP_LOCK_STALLED ? word & BP_TOKEN_MASK : 0;
}

static void start_clock(struct bp_stall *stall, const struct bp_region *region)
{
	uint64_t n_threads = 0;

	stall->lock = NULL;
	for (uint32_t arena = 0; arena < region->n_arenas; arena++) {
		n_threads += bp_arena_n_threads(region, arena);
		if (!stall->lock && (stall->token = stalled_holder(&region->arenas[arena].lock)))
			stall->lock = &region->arenas[arena].lock;
	}
	stall->end_ns =
		bp_now_ns() + STALL_NS + BP_MIN(n_threads, BP_CLIENTS_MAX) * STALL_NS_PER_THREAD;
}

bool bp_stall_pause(struct bp_stall *stall, const struct bp_region *region, bool met_lock)
{
	if (stall->lock ? stalled_holder(stall->lock) != stall->token : met_lock || !stall->end_ns)
		start_clock(stall, region);
	if (bp_now_ns() >= stall->end_ns)
		return false;
	stall->pause_ns = BP_MIN(BP_MAX(2 * stall->pause_ns, PAUSE_NS_MIN), PAUSE_NS_MAX);
	bp_pause_ns(stall->pause_ns);
	return true;
}
