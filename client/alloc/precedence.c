#include "client/alloc/precedence.h"

#include "shm/share/walk.h"

/*
 * After the oldest waiter first fails to allocate, the queue keeps its order for this long. Then
 * waiters with smaller requests may overtake it.
 */
#define IN_ORDER_NS (500 * BP_NS_PER_MS)
/*
 * The oldest waiter may block all other waiters, so that freed memory adds up to the room it needs.
 * This is called gathering (see precedence.h). The waiter allows at least PATIENCE_NS_MIN for each
 * next release, and gathers for at most GATHERING_NS_MAX.
 */
#define PATIENCE_NS_MIN (50 * BP_NS_PER_MS)
#define GATHERING_NS_MAX (16 * BP_NS_PER_S)
/*
 * If the oldest waiter has blocked smaller requests and still got no room, it lets them through for
 * a while. That time doubles with each such failure, within these bounds.
 */
#define WATCH_NS_MIN (250 * BP_NS_PER_MS)
#define WATCH_NS_MAX (8 * BP_NS_PER_S)

static void watch_again_later(struct bp_precedence *precedence)
{
	precedence->gathering = precedence->listed = false;
	precedence->least_watch_ns =
		BP_MIN(BP_MAX(2 * precedence->least_watch_ns, WATCH_NS_MIN), WATCH_NS_MAX);
}

/*
 * Returns whether the oldest waiter should start to block smaller requests. The first call lists
 * the live buffers. Later calls check whether enough of those have been released to leave room for
 * `size` bytes. If so, only newer allocations can be keeping the waiter out.
 */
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

	/*
	 * Do not block smaller requests yet, in three cases:
	 *   - No listed buffer has been released, so they cannot have taken any freed room.
	 *   - Blocking them failed a short while ago.
	 *   - The listed buffers that are still live leave no room for this waiter anyway.
	 */
	if (precedence->longest_pause_ns == 0 ||
	    now_ns - precedence->phase_start_ns < precedence->least_watch_ns ||
	    !bp_obstacles_allow(obstacles, region, size))
		return false;

	/*
	 * Find the size of the largest request that has overtaken this waiter. If none is recorded,
	 * then no request is known to suffer from being blocked, so start blocking.
	 */
	const uint64_t passer_bytes = bp_waiters_largest_passer(region);
	if (passer_bytes == 0)
		return true;

	/*
	 * Blocking stops only the requests that queue. A live buffer above `passer_bytes` did not
	 * come from such a request, but from a call like bp_alloc(). If those larger buffers leave
	 * no room for this waiter, blocking cannot help.
	 */
	bp_obstacles_find(obstacles, region, passer_bytes);
	if (bp_obstacles_allow(obstacles, region, size))
		return true;
	watch_again_later(precedence);
	return false;
}

/*
 * Returns whether the oldest waiter should go on blocking all other waiters. It should while the
 * total of the pool's live buffers keeps falling, up to GATHERING_NS_MAX.
 */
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

	/*
	 * At the first failure only note the time. The steps below read the whole pool, and most
	 * waiters succeed at their next try.
	 */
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

	/*
	 * Let smaller waiters overtake this one after IN_ORDER_NS. If this waiter has already
	 * blocked them without success (`least_watch_ns` > 0), let them overtake at once: those
	 * that arrived during the blocking have not had a single try.
	 */
	return precedence->least_watch_ns > 0 ||
			       now_ns - precedence->first_failure_ns >= IN_ORDER_NS
		       ? BP_WAITER_YIELDS
		       : BP_WAITER_KEEPS_ORDER;
}

void bp_precedence_fini(struct bp_precedence *precedence)
{
	bp_obstacles_fini(&precedence->obstacles);
}
