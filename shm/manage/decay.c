#include "shm/manage/decay.h"

#include "shm/alloc/reclaim.h"
#include "shm/message/destination.h"
#include "shm/region/doorbell.h"
#include "shm/share/channel-table.h"

/* However large the pool and short the decay time, decay takes at most this share of a CPU. */
#define REST_PER_WORK 20U
#define SHRINKING_DECAY_NS BP_NS_PER_S

/* Whether anything changed since the last round, or is left for the next. */
static bool decay_once(struct bp_decay *decay, uint64_t decay_ns)
{
	struct bp_region *region = decay->committer->region;
	const struct bp_reclaimed reclaimed = bp_reclaim(region, BP_WAIT_PROBE);
	const bool tidy = bp_destinations_tidy(region) && bp_channels_drain_removed(region);
	const bool changed = reclaimed.digest != decay->digest;
	const bool unclaimed = bp_committer_revoke(decay->committer, 0);

	decay->digest = reclaimed.digest;
	bp_committer_decommit(decay->committer);
	return bp_committer_decay(decay->committer, decay_ns) || changed || !tidy || unclaimed ||
	       reclaimed.n_freed > 0 || reclaimed.incomplete;
}

uint64_t bp_decay_run(struct bp_decay *decay, uint64_t decay_ns)
{
	const uint64_t start_ns = bp_now_ns();

	/* A pool that has been made smaller returns what it can at once, however long the decay
	 * time. */
	if (bp_committer_is_over(decay->committer)) {
		decay_ns = BP_MIN(decay_ns, SHRINKING_DECAY_NS);
		decay->awake = true;
	}
	if (decay->awake && !decay_once(decay, decay_ns)) {
		/* Whoever caches a buffer is either seen by the second look, or rings. */
		bp_doorbell_arm(decay->committer->region);
		decay->awake = decay_once(decay, decay_ns);
		if (!decay->awake)
			return 0;
	}
	decay->awake = true;

	/* A search for stray pages runs after the round, and will take about as long as the last.
	 */
	const struct bp_strays *strays = &decay->committer->strays;
	const uint64_t work_ns =
		bp_now_ns() - start_ns + (bp_strays_are_due(strays) ? strays->work_ns : 0);
	const uint64_t rest_ns = work_ns * REST_PER_WORK + BP_NS_PER_MS;
	return BP_MAX(decay_ns / 2, rest_ns);
}
