#include "shm/upkeep.h"

#include "shm/directory.h"
#include "shm/pending.h"
#include "shm/reclaim.h"
#include "shm/walk.h"

/* However large the pool and short the decay time, upkeep takes at most this share of a CPU. */
#define REST_PER_WORK 20U

/* A grant that its client gave up waiting for. One that is still wanted is asked for again. */
static void take_back_grant(void *context, const struct bp_sighting *sighting)
{
	if (bp_word_state(sighting->word) == BP_STATE_CACHED)
		bp_pending_add(context, sighting->index, sighting->word);
}

/* Whether anything changed since the last round, or is left for the next. */
static bool tend(struct bp_upkeep *upkeep, uint64_t decay_ns)
{
	struct bp_region *region = upkeep->supply->region;
	const struct bp_reclaimed reclaimed = bp_reclaim(region, BP_WAIT_PROBE);
	const bool tidy = bp_directory_tidy(region);
	const bool changed = reclaimed.digest != upkeep->digest;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		if (atomic_load(&region->chunks[chunk].owner) == BP_CHUNK_HUGE)
			bp_walk_records(region, chunk, take_back_grant, region);

	upkeep->digest = reclaimed.digest;
	bp_supply_collect(upkeep->supply);
	bp_supply_recount(upkeep->supply);
	return bp_supply_shrink(upkeep->supply, decay_ns, 1) > 0 || changed || !tidy ||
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
