#include "client/alloc/precedence.h"

#include "shm/share/walk.h"

/*
 * For this long after the oldest waiter's first failure, smaller waiters that also found no room
 * stay queued behind it.
 */
#define IN_ORDER_NS (500 * BP_NS_PER_MS)
/* The least time that a gathering waits for the next release, and its longest duration. */
#define PATIENCE_NS_MIN (50 * BP_NS_PER_MS)
#define GATHERING_NS_MAX (16 * BP_NS_PER_S)
/* The bounds on how long smaller requests may pass after a gathering has failed. */
#define WATCH_NS_MIN (250 * BP_NS_PER_MS)
#define WATCH_NS_MAX (8 * BP_NS_PER_S)

static void watch_again_later(struct bp_precedence *precedence)
{
	precedence->gathering = precedence->listed = false;
	precedence->least_watch_ns =
		BP_MIN(BP_MAX(2 * precedence->least_watch_ns, WATCH_NS_MIN), WATCH_NS_MAX);
}

/* One step of the watching phase (see precedence.h). True when gathering should begin. */
static bool watch(struct bp_precedence *precedence, const struct bp_region *region, uint64_t size,
		  uint64_t now_ns)
{
	struct bp_obstacles *obstacles = &precedence->obstacles;

	if (!precedence->listed) {
		bp_obstacles_find(obstacles, region, 0);
		precedence->listed = true;
		precedence->progress_ns = precedence->phase_start_ns = now_ns;
		precedence->longest_pause_ns = 0;
		return false;
	}
	if (bp_obstacles_update(obstacles, region)) {
		precedence->longest_pause_ns =
			BP_MAX(precedence->longest_pause_ns, now_ns - precedence->progress_ns);
		precedence->progress_ns = now_ns;
	}

	/* If nothing has been released, no request has taken the waiter's room either. */
	if (precedence->longest_pause_ns == 0 ||
	    now_ns - precedence->phase_start_ns < precedence->least_watch_ns ||
	    !bp_obstacles_allow(obstacles, region, size))
		return false;

	/*
	 * Older clients overtake the waiter without recording their sizes. If no other client has
	 * overtaken it, a gathering stalls only the older ones, so begin one.
	 */
	const uint64_t passer_bytes = bp_waiters_largest_passer(region);
	if (passer_bytes == 0)
		return true;

	/*
	 * Buffers larger than any request that overtook the waiter came from calls that do not
	 * queue, which a gathering would not stop. Gather only if those buffers leave room.
	 */
	bp_obstacles_find(obstacles, region, passer_bytes);
	if (bp_obstacles_allow(obstacles, region, size))
		return true;
	watch_again_later(precedence);
	return false;
}

/* One step of the gathering phase. False once it has stopped making progress. */
static bool gather(struct bp_precedence *precedence, const struct bp_region *region,
		   uint64_t now_ns)
{
	struct bp_totals totals;

	bp_walk_totals(region, &totals);
	if (totals.live_bytes < precedence->fewest_live_bytes) {
		precedence->fewest_live_bytes = totals.live_bytes;
		precedence->progress_ns = now_ns;
	}
	return now_ns - precedence->progress_ns <
		       PATIENCE_NS_MIN + 2 * precedence->longest_pause_ns &&
	       now_ns - precedence->phase_start_ns < GATHERING_NS_MAX;
}

enum bp_waiter_stance bp_precedence_choose(struct bp_precedence *precedence,
					   const struct bp_region *region, uint64_t size)
{
	const uint64_t now_ns = bp_now_ns();

	/* Most waiters succeed at their next try, so do not walk the pool at the first failure. */
	if (!precedence->first_failure_ns) {
		precedence->first_failure_ns = now_ns;
		return BP_WAITER_KEEPS_ORDER;
	}

	if (!precedence->gathering && watch(precedence, region, size, now_ns)) {
		precedence->gathering = true;
		precedence->phase_start_ns = now_ns;
		precedence->fewest_live_bytes = UINT64_MAX;
	}
	if (precedence->gathering) {
		if (gather(precedence, region, now_ns))
			return BP_WAITER_GATHERS;
		watch_again_later(precedence);
	}

	/* Waiters that queued during a failed gathering have not tried yet, so yield to them. */
	return precedence->least_watch_ns > 0 ||
			       now_ns - precedence->first_failure_ns >= IN_ORDER_NS
		       ? BP_WAITER_YIELDS
		       : BP_WAITER_KEEPS_ORDER;
}

void bp_precedence_fini(struct bp_precedence *precedence)
{
	bp_obstacles_fini(&precedence->obstacles);
}
