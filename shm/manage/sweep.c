#include "shm/manage/sweep.h"

#include "shm/alloc/arena.h"
#include "shm/alloc/pending.h"
#include "shm/region/clients.h"
#include "shm/share/channel-table.h"
#include "shm/share/names.h"
#include "shm/share/walk.h"
#include "shm/sync/sleepers.h"

struct sweep {
	struct bp_region *region;
	const struct bp_slots *dead;
	uint64_t freed_bytes;
};

static bool is_abandoned(const struct sweep *sweep, const struct bp_visited_word *visited)
{
	const enum bp_state state = bp_word_state(visited->word);

	/* Its last holder may have died before finding that it was the last. */
	if (state == BP_STATE_VACANT)
		return true;
	if (!bp_slots_have(sweep->dead, bp_word_client_slot(visited->word)))
		return false;
	if (state == BP_STATE_QUEUED)
		return !bp_queue_shows(sweep->region, visited->word_id, visited->word);
	if (state == BP_STATE_NAMED)
		return !bp_names_show(sweep->region, visited->word_id, visited->word);
	return true;
}

static void sweep_word(void *context, const struct bp_visited_word *visited)
{
	struct sweep *sweep = context;

	if (bp_word_state(visited->word) == BP_STATE_PENDING) {
		bp_pending_hint(sweep->region, visited->index);
	} else if (is_abandoned(sweep, visited)) {
		sweep->freed_bytes += bp_ref_drop(sweep->region, visited->word_id, visited->word);
		BP_KILL_POINT("sweep.dropped");
	}
}

/* The dead may have sent or received without waking anyone. */
static void sweep_channels(struct bp_region *region, const struct bp_slots *dead)
{
	for (uint32_t channel = 0; channel < bp_channels_end(region); channel++) {
		struct bp_channel_entry *entry = &region->channels[channel];
		bool was_opener = false;

		bp_bits_foreach(slot, entry->openers, BP_CLIENT_SLOTS) {
			if (bp_slots_have(dead, slot)) {
				bp_bits_clear(entry->openers, slot);
				BP_KILL_POINT("sweep.channel_closed");
				was_opener = true;
			}
		}
		if (was_opener || atomic_load(&entry->state) == BP_CHANNEL_REMOVED) {
			bp_sleepers_wake(&entry->sleepers[BP_QUEUE_MESSAGE]);
			bp_sleepers_wake(&entry->sleepers[BP_QUEUE_ROOM]);
		}
	}
	bp_channels_drain_removed(region);
}

/* Locking repairs an arena and frees what is pending. A busy one's holder is alive, and will. */
static void sweep_arenas(struct bp_region *region)
{
	for (uint32_t arena = 0; arena < region->n_arenas; arena++) {
		struct bp_locked locked;

		if (bp_arena_lock(&locked, region, arena, BP_WAIT_PROBE) == 0)
			bp_arena_unlock(&locked);
	}
}

uint64_t bp_sweep(struct bp_region *region, const struct bp_slots *dead)
{
	struct bp_counters *counters = &region->header->counters;
	struct sweep sweep = { region, dead, 0 };
	const uint64_t start_ns = bp_now_ns();

	bp_walk(region, sweep_word, &sweep);
	BP_KILL_POINT("sweep.walked");
	sweep_channels(region, dead);
	sweep_arenas(region);
	bp_add_relaxed(&counters->reclaimed_bytes, sweep.freed_bytes);
	bp_store_relaxed(&counters->last_sweep_ns, bp_now_ns() - start_ns);

	for (unsigned slot = BP_FIRST_CLIENT_SLOT; slot < BP_CLIENT_SLOTS; slot++) {
		if (bp_slots_have(dead, slot)) {
			bp_client_leave(region, slot);
			bp_add_relaxed(&counters->n_swept_clients, 1);
		}
	}
	return sweep.freed_bytes;
}

void bp_sweep_distrust(struct bp_region *region)
{
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		const uint32_t arena = bp_chunk_arena(region, chunk);

		if (arena < region->n_arenas)
			region->arenas[arena].unsound = 1;
	}
}
