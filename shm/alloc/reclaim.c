#include "shm/alloc/reclaim.h"

#include "shm/alloc/arena.h"
#include "shm/alloc/free-batch.h"
#include "shm/cache/hazard.h"
#include "shm/region/doorbell.h"

static void reclaim_page(struct bp_free_batch *batch, struct bp_place place,
			 const struct bp_take *take, struct bp_reclaimed *result)
{
	const struct bp_region *region = batch->locked->region;
	const uint32_t n_records = bp_page_n_records(region, place);

	for (; place.slot < n_records; place.slot++) {
		const uint64_t index = bp_place_index(region, place);
		_Atomic uint64_t *at = &region->records[index].word;
		const uint64_t word = atomic_load(at);
		const uint64_t freed = bp_next_generation(word) & BP_TAG_MASK;
		const enum bp_state state = bp_word_state(word);

		result->digest += word;
		if ((state != BP_STATE_CACHED && state != BP_STATE_PENDING) ||
		    (state == BP_STATE_CACHED && bp_take_must_spare(take, index, word)) ||
		    !bp_cas(at, word, freed))
			continue;
		BP_KILL_POINT("reclaim.taken");
		bp_free_batch_add(batch, index, freed);
		result->n_freed++;
	}
	place.slot = 0;
	if (n_records > 0)
		result->n_freed += bp_free_batch_add_if_empty(batch, place);
}

static void reclaim_chunk(const struct bp_locked *locked, uint32_t chunk,
			  const struct bp_take *take, struct bp_reclaimed *result)
{
	struct bp_free_batch batch = { .locked = locked };

	if (!bp_locked_owns(locked, chunk))
		return;
	for (uint32_t page = 0; page < locked->region->n_pages; page++)
		reclaim_page(&batch, (struct bp_place){ chunk, page, 0 }, take, result);
	bp_free_batch_finish(&batch);
	if (bp_locked_owns(locked, chunk))
		result->n_freed += bp_chunks_give_up(locked, chunk);
}

struct bp_reclaimed bp_reclaim(struct bp_region *region, enum bp_patience patience)
{
	struct bp_reclaimed result = { 0 };
	bool busy[BP_ARENAS_MAX] = { false };
	struct bp_take take;

	bp_take_begin(&take, region);
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		const uint32_t arena = bp_chunk_arena(region, chunk);
		struct bp_locked locked;

		result.incomplete |= arena == BP_FALLBACK_ARENA;
		if (arena >= region->n_arenas || busy[arena])
			continue;
		if (bp_arena_lock(&locked, region, arena, patience) < 0) {
			busy[arena] = result.incomplete = true;
			continue;
		}
		reclaim_chunk(&locked, chunk, &take, &result);
		bp_arena_unlock(&locked);
	}
	bp_take_end(&take);
	return result;
}

/*
 * Flags that say what the header's `reclaimed_at` holds; see bp_reclaim_if_cached() in reclaim.h.
 * With READING, it is the doorbell's count from just before the last complete reclaim. With MARK,
 * it is a number that identifies a reclaim under way.
 */
#define READING (UINT64_C(1) << 62)
#define MARK (UINT64_C(1) << 63)

struct bp_reclaimed bp_reclaim_if_cached(struct bp_region *region)
{
	struct bp_header *header = region->header;

	bp_doorbell_arm(region);

	const uint64_t reading = READING | atomic_load(&header->doorbell);
	if (atomic_load(&header->reclaimed_at) == reading)
		return (struct bp_reclaimed){ 0 };

	const uint64_t mark = MARK | bp_now_ns() * BP_CLIENT_SLOTS | bp_token_slot(region->token);
	atomic_store(&header->reclaimed_at, mark);

	const struct bp_reclaimed reclaimed = bp_reclaim(region, BP_WAIT_BRIEF);
	BP_KILL_POINT("shortage.reclaimed");
	if (!reclaimed.incomplete)
		bp_cas(&header->reclaimed_at, mark, reading);
	return reclaimed;
}
