#include "shm/cache/hazard.h"

#include "shm/region/clients.h"
#include "shm/sync/barrier.h"
#include "shm/sync/killpoint.h"

static bool same_generation(uint64_t a, uint64_t b)
{
	return ((a ^ b) & BP_TAG_MASK) == 0;
}

/* The state word of a handle's record, or 0 if the word has another generation than the handle. */
static uint64_t word_of(const struct bp_region *region, uint64_t handle)
{
	const uint64_t index = bp_handle_index(handle);

	if (!handle || !bp_record_exists(region, index))
		return 0;

	const uint64_t word = atomic_load(&region->records[index].word);
	return same_generation(word, handle) ? word : 0;
}

static uint64_t hazard_of(const struct bp_region *region, uint32_t number)
{
	return bp_cache_entry_token(region, number)
		       ? atomic_load(&bp_cache_entry_at(region, number)->hazard)
		       : 0;
}

/*
 * Daemon only: undoes bp_hazards_defer_claims() for claims that have ended. A thread has finished
 * or abandoned its claim once its hazard no longer names the buffer. If the buffer's word is still
 * CLOSING then, it can safely become CACHED again.
 */
static void end_finished_deferrals(struct bp_region *region)
{
	for (uint32_t number = 0; number < bp_cache_entries_end(region); number++) {
		struct bp_cache_entry *entry = bp_cache_entry_at(region, number);
		const uint64_t handle = atomic_load(&entry->deferred);

		if (!handle || hazard_of(region, number) == handle)
			continue;

		const uint64_t word = word_of(region, handle);
		if (bp_word_is_deferred(word))
			bp_cas(&region->records[bp_handle_index(handle)].word, word,
			       bp_word_undeferred(word));
		atomic_store(&entry->deferred, 0);
	}
}

void bp_hazards_defer_claims(struct bp_region *region)
{
	for (uint32_t number = 0; number < bp_cache_entries_end(region); number++) {
		const uint64_t handle = hazard_of(region, number);
		const uint64_t word = word_of(region, handle);

		if (bp_word_state(word) != BP_STATE_CACHED)
			continue;
		atomic_store(&bp_cache_entry_at(region, number)->deferred, handle);
		bp_cas(&region->records[bp_handle_index(handle)].word, word,
		       bp_word_deferred(word));
	}
}

unsigned bp_takers_find(const struct bp_region *region, unsigned likely)
{
	const unsigned end = bp_client_slots_end(region);

	if (likely && bp_is_taking(region, likely))
		return likely;
	for (unsigned slot = BP_DAEMON_SLOT; slot < end; slot++)
		if (bp_is_taking(region, slot))
			return slot;
	return 0;
}

static _Atomic uint64_t *own_mark(const struct bp_region *region)
{
	return &bp_cache_table(region)->takers[bp_token_slot(region->token)];
}

static void add_mark(const struct bp_region *region)
{
	const uint64_t none = (uint64_t)region->token << 32;
	uint64_t mark = atomic_load(own_mark(region));

	/*
	 * Add 1 to this client's count of reclaiming threads, in the low half of `mark`. If the
	 * high half is not our token, an earlier client of this slot died and left the count, so
	 * start from 0.
	 */
	while (!atomic_compare_exchange_weak(own_mark(region), &mark,
					     (mark >> 32 == region->token ? mark : none) + 1))
		;
}

static unsigned filter_bit(uint64_t index)
{
	return (unsigned)(index * UINT64_C(0x9e3779b97f4a7c15) >> 32) % BP_HAZARD_FILTER_BITS;
}

void bp_take_begin(struct bp_take *take, struct bp_region *region)
{
	*take = (struct bp_take){ .region = region };
	if (!bp_cache_table(region))
		return;

	add_mark(region);
	BP_KILL_POINT("taker.marked");
	atomic_fetch_add(&bp_cache_table(region)->n_takes, 1);
	atomic_fetch_add(&region->header->cache_epoch, 1);
	BP_KILL_POINT("taker.announced");

	/*
	 * Make every thread's hazard visible before it is read below. A process that cannot use
	 * membarrier() may skip this: it lacks BP_CAP_HAZARDS, and while such a client is attached,
	 * all threads claim their cached buffers by compare-and-swap.
	 */
	if (bp_cache_entries_end(region) > 0 && bp_barrier_register())
		bp_barrier_for_all();
	if (bp_token_slot(region->token) == BP_DAEMON_SLOT)
		end_finished_deferrals(region);

	for (uint32_t number = 0; number < bp_cache_entries_end(region); number++) {
		const uint64_t handle = hazard_of(region, number);
		const unsigned bit = filter_bit(bp_handle_index(handle));

		if (bp_word_state(word_of(region, handle)) == BP_STATE_CACHED)
			take->filter[bit / 64] |= UINT64_C(1) << (bit % 64);
	}
}

void bp_take_end(const struct bp_take *take)
{
	if (bp_cache_table(take->region))
		atomic_fetch_sub(own_mark(take->region), 1);
}

bool bp_take_must_spare(const struct bp_take *take, uint64_t index, uint64_t word)
{
	const unsigned bit = filter_bit(index);

	if (bp_likely(!(take->filter[bit / 64] >> (bit % 64) & 1)))
		return false;

	/*
	 * The filter has false positives, so check the hazards themselves. One may have changed
	 * since bp_take_begin(), which is safe: a thread that claims a buffer stores HELD before it
	 * changes its hazard, and the caller's compare-and-swap on that word then fails.
	 */
	for (uint32_t number = 0; number < bp_cache_entries_end(take->region); number++) {
		const uint64_t handle = hazard_of(take->region, number);

		if (bp_handle_index(handle) == index && same_generation(handle, word))
			return true;
	}
	return false;
}
