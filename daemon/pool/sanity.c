#include "daemon/pool/sanity.h"

#include "shm/region/clients.h"
#include "shm/share/channel-table.h"
#include "shm/share/names.h"
#include "shm/share/walk.h"

/* Whether a bitmap of chunks is clear past the last chunk. */
static bool map_sound(const struct bp_region *region, const _Atomic uint64_t *map)
{
	const uint32_t n_bits = bp_bits_words(region->n_chunks) * 64;

	return bp_bits_next(map, n_bits, region->n_chunks) >= n_bits;
}

static bool arenas_sound(const struct bp_region *region)
{
	for (uint32_t number = 0; number < region->n_arenas; number++) {
		const struct bp_arena *arena = &region->arenas[number];

		if (bp_read_once(arena->unsound) > 1 ||
		    !map_sound(region, bp_arena_pending_chunks(region, number)))
			return false;
		for (enum bp_list_id id = 0; id < BP_LISTS; id++)
			if (bp_read_once(arena->lists[id].first) > region->n_chunks)
				return false;
	}
	return true;
}

/* Only this daemon commits and returns chunks, so the table must add up to its private count. */
static bool chunks_sound(const struct bp_committer *committer)
{
	const struct bp_region *region = committer->region;
	uint64_t bytes = 0;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		const uint32_t owner = bp_chunk_owner(region, chunk);

		if (owner == BP_CHUNK_VACANT ||
		    (owner > BP_CHUNK_TAIL && !bp_owner_is_arena(region, owner)) ||
		    bp_load_relaxed(&region->record_limits[chunk]) > region->record_mask + 1)
			return false;
		bytes += bp_chunk_committed(region, chunk);
	}
	return bytes == committer->committed_bytes && map_sound(region, region->used_chunks) &&
	       map_sound(region, region->spare_chunks);
}

static bool channels_and_names_sound(const struct bp_region *region)
{
	for (uint32_t channel = 0; channel < bp_channels_end(region); channel++)
		if (bp_load_relaxed(&region->channels[channel].state) > BP_CHANNEL_REMOVED ||
		    bp_load_relaxed(&region->channels[channel].capacity) > BP_RING_SLOTS_MAX)
			return false;
	for (uint32_t entry = 0; entry < bp_names_end(region); entry++)
		if (bp_load_relaxed(&region->names[entry].word_id) &
		    ~(BP_NAME_TAKEN | BP_WORD_ID_MASK))
			return false;
	return true;
}

static void check_cell(void *sound, const struct bp_visited_word *visited)
{
	if (visited->word & BP_WORD_SHARED)
		*(bool *)sound = false;
}

static bool cells_sound(const struct bp_region *region)
{
	bool sound = true;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		bp_walk_cells(region, chunk, check_cell, &sound);
	return sound;
}

const char *bp_sanity_check(const struct bp_committer *committer)
{
	const struct bp_region *region = committer->region;
	const char *vital = bp_region_vital_damage(region);

	if (vital)
		return vital;
	if (bp_load_relaxed(&region->header->asleep) > 1)
		return "its header was overwritten";
	if (!chunks_sound(committer))
		return "the table of chunks was overwritten";
	if (!arenas_sound(region))
		return "an arena was overwritten";
	if (!channels_and_names_sound(region))
		return "a channel's or a name's entry was overwritten";
	return cells_sound(region) ? NULL : "a shared reference was overwritten";
}
