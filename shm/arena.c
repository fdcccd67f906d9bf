#include "shm/arena.h"

#include "shm/killpoint.h"
#include "shm/pending.h"
#include "shm/places.h"
#include "shm/repair.h"

int bp_arena_lock(struct bp_locked *locked, struct bp_region *region, uint32_t arena,
		  enum bp_patience patience)
{
	*locked = (struct bp_locked){ region, &region->arenas[arena], arena };

	const int r = bp_lock_acquire(region, &locked->arena->lock, patience);
	if (r < 0)
		return r;
	BP_KILL_POINT("arena.locked");

	if (bp_unlikely(r == BP_LOCK_INHERITED || locked->arena->unsound))
		bp_repair(locked);
	if (atomic_load(&locked->arena->has_pending))
		bp_pending_free(locked);
	return 0;
}

static inline int take_one(const struct bp_locked *locked, unsigned size_class, enum bp_reach reach,
			   struct bp_cached *buffer)
{
	const struct bp_region *region = locked->region;
	const struct bp_class *spec = &region->classes.table[size_class];
	struct bp_place place;

	const int r = bp_place_take(locked, size_class, reach, &place);
	if (r < 0)
		return r;

	const uint64_t index = bp_place_index(region, place);
	struct bp_record *record = &region->records[index];
	uint64_t word = bp_peek(&record->word);
	if (bp_unlikely(!bp_word_is_free(word)))
		return bp_locked_damage(locked, "a map that shows a used buffer as free");
	if (word == 0)
		word = bp_chunk_first_tag(&region->chunks[place.chunk]);

	bp_poke(&record->size_class, (uint8_t)size_class);
	BP_KILL_POINT("take.classed");
	atomic_store_explicit(&record->word, word | region->mark, memory_order_release);
	BP_KILL_POINT("take.cached");
	buffer->handle = bp_handle_make(word, spec->kind, index);
	buffer->data = bp_place_data(region, place, spec->bytes);
	return 0;
}

__attribute__((flatten)) int bp_arena_take(const struct bp_locked *locked, unsigned size_class,
					   enum bp_reach reach, struct bp_cached *buffers,
					   unsigned n)
{
	unsigned n_taken = 0;
	int r;

	while ((r = take_one(locked, size_class, reach, &buffers[n_taken])) == 0 && ++n_taken < n)
		reach = BP_REACH_LISTS;
	return n_taken ? (int)n_taken : r;
}

void bp_arena_give(struct bp_region *region, uint32_t home, const struct bp_cached *buffers,
		   unsigned n)
{
	enum {
		UNTRIED,
		LOCKED,
		BUSY
	} lock = UNTRIED;
	struct bp_locked locked;

	for (unsigned i = 0; i < n; i++) {
		const uint64_t index = bp_handle_index(buffers[i].handle);
		const uint64_t cached = bp_word_make(buffers[i].handle, region->mark, 0);

		if (!bp_record_exists(region, index))
			continue;

		const bool at_home =
			bp_chunk_arena(region, (uint32_t)(index >> region->record_shift)) == home;
		if (at_home && lock == UNTRIED)
			lock = bp_arena_lock(&locked, region, home, BP_WAIT_SPIN) ? BUSY : LOCKED;

		/* Those who take a cached buffer back hold the lock too, so no swap is needed. */
		if (!at_home || lock != LOCKED)
			bp_pending_add(region, index, cached);
		else if (atomic_load(&region->records[index].word) == cached)
			bp_place_free(&locked, index, cached);
	}
	if (lock == LOCKED)
		bp_arena_unlock(&locked);
}
