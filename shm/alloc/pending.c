#include "shm/alloc/pending.h"

#include "shm/alloc/free-batch.h"
#include "shm/alloc/huge.h"
#include "shm/region/doorbell.h"

bool bp_pending_add(struct bp_region *region, uint64_t index, uint64_t word)
{
	/* The new generation keeps a cache that still lists the buffer from ever claiming it. */
	if (!bp_cas(&region->records[index].word, word,
		    bp_word_make(bp_next_generation(word), 0, BP_FORM_ENDING)))
		return false;
	BP_KILL_POINT("pending.recorded");
	bp_pending_hint(region, index);
	return true;
}

void bp_pending_hint(struct bp_region *region, uint64_t index)
{
	const struct bp_place place = bp_index_place(region, index);
	const uint32_t arena = bp_chunk_arena(region, place.chunk);

	if (arena >= region->n_arenas) {
		bp_huge_announce(region);
		return;
	}

	bp_bits_set(bp_chunk_pending_pages(region, place.chunk), place.page);
	BP_KILL_POINT("pending.page_hinted");
	bp_bits_set(bp_arena_pending_chunks(region, arena), place.chunk);
	BP_KILL_POINT("pending.chunk_hinted");
	if (!atomic_load(&region->arenas[arena].has_pending))
		atomic_store(&region->arenas[arena].has_pending, 1);
	BP_KILL_POINT("pending.arena_hinted");
	bp_doorbell_ring_if_asleep(region);
}

static void free_in_page(struct bp_free_batch *batch, struct bp_place place)
{
	const struct bp_region *region = batch->locked->region;
	const uint32_t n_records = bp_page_n_records(region, place);

	for (; place.slot < n_records; place.slot++) {
		const uint64_t index = bp_place_index(region, place);
		const uint64_t word = atomic_load(&region->records[index].word);

		if (bp_word_state(word) == BP_STATE_PENDING)
			bp_free_batch_add(batch, index, word);
	}
}

static void free_in_chunk(const struct bp_locked *locked, uint32_t chunk)
{
	const struct bp_region *region = locked->region;
	_Atomic uint64_t *hints = bp_chunk_pending_pages(region, chunk);
	struct bp_free_batch batch = { .locked = locked };

	for (uint32_t i = 0; i < bp_bits_words(region->n_pages); i++) {
		if (!atomic_load(&hints[i]))
			continue;

		uint64_t pages = atomic_exchange(&hints[i], 0);
		BP_KILL_POINT("pending.hints_taken");
		for (; pages; pages &= pages - 1) {
			const uint32_t page = i * 64 + (uint32_t)__builtin_ctzll(pages);

			if (page < region->n_pages)
				free_in_page(&batch, (struct bp_place){ chunk, page, 0 });
		}
	}
	bp_free_batch_finish(&batch);
}

void bp_pending_free(const struct bp_locked *locked)
{
	_Atomic uint64_t *hints = bp_arena_pending_chunks(locked->region, locked->number);

	atomic_store(&locked->arena->has_pending, 0);
	BP_KILL_POINT("pending.arena_unhinted");
	bp_bits_foreach(chunk, hints, locked->region->n_chunks) {
		bp_bits_clear(hints, chunk);
		BP_KILL_POINT("pending.chunk_unhinted");
		if (bp_locked_owns(locked, chunk))
			free_in_chunk(locked, chunk);
	}
}
