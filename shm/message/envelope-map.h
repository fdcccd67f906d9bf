/*
 * A bitmap that marks the envelopes in use. With it, a search finds the last free envelopes
 * quickly, and fails quickly if there are none. The map costs each message two writes to a shared
 * cache line, so a table gets one only when half of its envelopes are in use at once.
 *
 * The map is only a hint; the envelope itself says whether it is free (envelope.h). A search skips
 * marked envelopes, so a free envelope must not stay marked. This order of steps ensures that:
 *
 *   claim   1. mark an envelope that has no mark
 *           2. try to claim it; if it is in use already, the mark is right and stays
 *   free    1. make the envelope free
 *           2. clear its mark
 *
 * A second bitmap, `full_words`, has a bit for each word of 64 marks that are all set. It is
 * updated in the same order.
 *
 * A process that stops between the two steps hides one free envelope, or at worst the 64 of one
 * word. If it dies there, the sweep clears the marks of all free envelopes. A delayed step may also
 * clear the mark of an envelope in use, which only costs a later search one failed try. A client
 * without BP_CAP_ENVELOPES never clears marks. While such a client is attached, a search therefore
 * tries every envelope before it gives up.
 */
#pragma once

#include "shm/message/tables.h"

#define BP_ENVELOPE_MAP_WORDS (BP_ENVELOPES_MAX / 64)

struct bp_envelope_map {
	alignas(128) _Atomic uint64_t full_words[BP_ENVELOPE_MAP_WORDS / 64];
	_Atomic uint64_t marks[BP_ENVELOPE_MAP_WORDS];
};

/*
 * Finds an envelope below `end` that is not marked as in use, searching from `start` and wrapping
 * round, and marks it. Returns its index, or -1. The caller then tries to claim that envelope.
 */
int bp_envelope_map_mark_next(struct bp_envelope_map *map, uint32_t start, uint32_t end);

/*
 * Clears the mark of an envelope that has been freed. The write that freed it must be sequentially
 * consistent. Otherwise a claimer could mark the envelope again and still see it in use, and the
 * free envelope would stay marked.
 */
static inline void bp_envelope_map_unmark(struct bp_envelope_map *map, uint32_t index)
{
	bp_bits_clear(map->marks, index);
	bp_bits_clear(map->full_words, index / 64);
}

/*
 * Clears the mark of each envelope for which `is_free` returns true. It also clears each bit of
 * `full_words` whose word of marks is not full. A process leaves such a bit if it dies after
 * updating one bitmap and before updating the other.
 */
void bp_envelope_map_repair(struct bp_envelope_map *map,
			    bool (*is_free)(const void *context, uint32_t index),
			    const void *context);
