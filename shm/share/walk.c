#include "shm/share/walk.h"

#include "shm/alloc/huge.h"
#include "shm/region/buffer.h"
#include "shm/share/cells.h"

static bool holds_buffers(const struct bp_region *region, uint32_t chunk)
{
	const uint32_t owner = bp_chunk_owner(region, chunk);

	return owner == BP_CHUNK_HUGE || bp_owner_is_arena(region, owner);
}

void bp_walk_pages(const struct bp_region *region, uint32_t chunk, uint32_t first, uint32_t end,
		   bp_walk_fn *visit, void *context)
{
	const bool huge = bp_chunk_owner(region, chunk) == BP_CHUNK_HUGE;
	const uint32_t n_pages = huge ? 1 : end;
	struct bp_place place = { .chunk = chunk, .page = first };

	/*
	 * Stop if the chunk is decommitted meanwhile: reading its records would make the kernel
	 * allocate their pages again.
	 */
	for (; place.page < n_pages && holds_buffers(region, chunk); place.page++) {
		const uint32_t n_records = bp_page_n_records(region, place);

		for (place.slot = 0; place.slot < n_records; place.slot++) {
			const uint64_t index = bp_place_index(region, place);
			const uint64_t word = atomic_load(&region->records[index].word);

			if (!bp_word_is_free(word) && !bp_word_is_hole(word))
				visit(context, &(struct bp_visited_word){ index, word, index });
		}
	}
}

void bp_walk_records(const struct bp_region *region, uint32_t chunk, bp_walk_fn *visit,
		     void *context)
{
	bp_walk_pages(region, chunk, 0, region->n_pages, visit, context);
}

void bp_walk_cells(const struct bp_region *region, uint32_t chunk, bp_walk_fn *visit, void *context)
{
	const uint32_t n_blocks = bp_chunk_n_blocks(region);

	/*
	 * Skip only a chunk that has no records at all. Even a spare chunk can have a cell, written
	 * late by a process that was stopped in the middle of a retain.
	 */
	if (!atomic_load(&region->record_limits[chunk]))
		return;
	bp_bits_foreach(block, bp_chunk_cell_blocks(region, chunk), n_blocks) {
		const uint64_t first = ((uint64_t)chunk << region->cell_shift) +
				       (uint64_t)block * BP_CELLS_PER_BLOCK;

		for (uint64_t cell = first; cell < first + BP_CELLS_PER_BLOCK; cell++) {
			const uint64_t word = atomic_load(&region->cells[cell]);

			if (word)
				visit(context, &(struct bp_visited_word){
						       BP_WORD_ID_CELL | cell, word,
						       bp_cell_record(region, cell, word) });
		}
	}
}

void bp_walk(const struct bp_region *region, bp_walk_fn *visit, void *context)
{
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		bp_walk_cells(region, chunk, visit, context);
		bp_walk_records(region, chunk, visit, context);
	}
}

bool bp_walk_reaches(const struct bp_region *region, bp_word_id word_id)
{
	const uint64_t number = word_id & BP_INDEX_MASK;

	if (word_id & BP_WORD_ID_CELL) {
		const uint32_t chunk = (uint32_t)(number >> region->cell_shift);
		const uint32_t block =
			(uint32_t)(number / BP_CELLS_PER_BLOCK % bp_chunk_n_blocks(region));

		return bp_bits_test(bp_chunk_cell_blocks(region, chunk), block);
	}

	const struct bp_place place = bp_index_place(region, number);
	return holds_buffers(region, place.chunk) && place.slot < bp_page_n_records(region, place);
}

uint64_t bp_chunk_committed(const struct bp_region *region, uint32_t chunk)
{
	const uint32_t owner = bp_chunk_owner(region, chunk);

	if (owner == BP_CHUNK_VACANT || owner == BP_CHUNK_TAIL)
		return 0;
	if (owner != BP_CHUNK_HUGE && owner != BP_CHUNK_CHANGING)
		return bp_chunk_bytes(region) - bp_chunk_hole_bytes(region, chunk);

	const uint64_t bytes = owner == BP_CHUNK_HUGE
				       ? bp_huge_extent(region, chunk)
				       : bp_load_relaxed(&region->chunks[chunk].bytes);
	return BP_MIN(bytes, (uint64_t)(region->n_chunks - chunk) << region->chunk_shift);
}

struct tally {
	const struct bp_region *region;
	struct bp_totals *totals;
	/*
	 * The chunk's committed bytes that have not been counted yet. This caps what the walk adds
	 * for the chunk. Without a cap, pages that are freed and reused during the walk could count
	 * twice.
	 */
	uint64_t room_bytes;
};

static void add_up(void *context, const struct bp_visited_word *visited)
{
	struct tally *tally = context;
	const uint64_t capacity = bp_buffer_capacity(tally->region, visited->index);
	const uint64_t bytes = BP_MIN(capacity, tally->room_bytes);

	if (bp_word_is_live(visited->word)) {
		tally->totals->live_buffers++;
		tally->totals->live_bytes += bytes;
	} else if (bp_word_state(visited->word) == BP_STATE_CACHED) {
		tally->totals->cached_bytes += bytes;
	} else {
		return;
	}
	tally->room_bytes -= bytes;
}

void bp_walk_totals(const struct bp_region *region, struct bp_totals *totals)
{
	*totals = (struct bp_totals){ 0 };
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		struct tally tally = { region, totals, bp_chunk_committed(region, chunk) };

		totals->committed_bytes += tally.room_bytes;
		bp_walk_records(region, chunk, add_up, &tally);
	}
}
