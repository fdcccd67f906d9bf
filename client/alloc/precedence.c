#include "client/alloc/precedence.h"

#include "shm/share/walk.h"

/*
 * For this long after the oldest waiter's first failure, smaller waiters that also found no room
 * stay queued behind it.
 */
#define IN_ORDER_NS (500 * BP_NS_PER_MS)
/*
 * Gathering is the phase in which the oldest waiter holds all others back (see precedence.h). It
 * waits at least PATIENCE_NS_MIN for each release, and lasts at most GATHERING_NS_MAX.
 */
#define PATIENCE_NS_MIN (50 * BP_NS_PER_MS)
#define GATHERING_NS_MAX (16 * BP_NS_PER_S)
/*
 * After holding smaller requests back in vain, the oldest waiter lets them pass for a time that
 * doubles with each failure, between these bounds.
 */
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

	/*
	 * Let smaller requests go on passing while holding them back cannot help: no listed buffer
	 * has been released yet, so they have not taken the waiter's room; or the listed buffers
	 * that are still live leave no room. After a failed gathering, also wait out
	 * `least_watch_ns`.
	 */
	if (precedence->longest_pause_ns == 0 ||
	    now_ns - precedence->phase_start_ns < precedence->least_watch_ns ||
	    !bp_obstacles_allow(obstacles, region, size))
		return false;

	/*
	 * Requests that overtake this waiter record their size, except those of older clients,
	 * which do not queue. If no size is recorded, holding requests back has no known cost, so
	 * begin.
	 */
	const uint64_t passer_bytes = bp_waiters_largest_passer(region);
	if (passer_bytes == 0)
		return true;

	/*
	 * Holding requests back stops only those that queue. Live buffers larger than any that
	 * overtook this waiter came from calls that do not queue, such as bp_alloc(). So hold
	 * requests back only if those buffers alone leave room for the waiter.
	 */
	bp_obstacles_find(obstacles, region, passer_bytes);
	if (bp_obstacles_allow(obstacles, region, size))
		return true;
	watch_again_later(precedence);
	return false;
}

/*
 * One step of the gathering phase (see precedence.h), in which all other waiters are held back.
 * False once the pool's live bytes have stopped falling, or the phase has lasted too long.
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
	 * Let smaller waiters pass once IN_ORDER_NS is over. Do so at once if they have been held
	 * back in vain (`least_watch_ns` > 0), since those that queued meanwhile have not even
	 * tried.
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
