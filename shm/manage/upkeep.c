#include "shm/manage/upkeep.h"

#include "shm/alloc/reclaim.h"
#include "shm/share/directory.h"

/* However large the pool and short the decay time, upkeep takes at most this share of a CPU. */
#define REST_PER_WORK 20U

/* Whether anything changed since the last round, or is left for the next. */
static bool tend(struct bp_upkeep *upkeep, uint64_t decay_ns)
{
	struct bp_region *region = upkeep->supply->region;
	const struct bp_reclaimed reclaimed = bp_reclaim(region, BP_WAIT_PROBE);
	const bool tidy = bp_directory_tidy(region);
	const bool changed = reclaimed.digest != upkeep->digest;
	const bool unclaimed = bp_supply_revoke(upkeep->supply, 0);

	upkeep->digest = reclaimed.digest;
	bp_supply_recount(upkeep->supply);
	return bp_supply_shrink(upkeep->supply, decay_ns, 1) > 0 || changed || !tidy || unclaimed ||
	       reclaimed.n_freed > 0 || reclaimed.incomplete;
}

uint64_t bp_upkeep_run(struct bp_upkeep *upkeep, uint64_t decay_ns)
{
	_Atomic uint32_t *asleep = &upkeep->supply->region->header->asleep;
	const uint64_t start_ns = bp_now_ns();

	atomic_store(asleep, 0);
	if (upkeep->awake && !tend(upkeep, decay_ns)) {
		/* Whoever caches a buffer is either seen by the second look, or sees the flag. */
		atomic_store(asleep, 1);
		upkeep->awake = tend(upkeep, decay_ns);
		if (!upkeep->awake)
			return 0;
		atomic_store(asleep, 0);
	}
	upkeep->awake = true;

	const uint64_t rest_ns = (bp_now_ns() - start_ns) * REST_PER_WORK + BP_NS_PER_MS;
	return BP_MAX(decay_ns / 2, rest_ns);
}
