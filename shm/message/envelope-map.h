/*
 * A map of the envelopes that are in use, so that the last free ones are found at once, and so that
 * a full table refuses at once. It is kept only once half of a table has been in use together,
 * since it costs each message two writes to a shared cache line.
 *
 * An envelope's own words stay the truth (envelope.h), and a mark is only a reason not to look.
 * Both sides write first and look second, so that a free envelope does not stay marked:
 *
 *   claim   1. mark an envelope that has no mark
 *           2. try to claim it; if it is in use, the mark is right as well
 *   free    1. make the envelope free
 *           2. clear its mark
 *
 * A second level has a bit for each word of marks that is full, and follows the same rule.
 *
 * A process that is stopped between the steps hides one envelope, or the 64 of one word. So does
 * one that dies there, until the sweep clears the marks of all free envelopes. A late step can only
 * clear the mark of an envelope in use, which costs the next claim one look. A client without
 * BP_CAP_ENVELOPES clears no marks, so while one is attached, a claim looks at every envelope
 * before it gives up.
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
 * Clears the mark of each envelope that `is_free` accepts. Also clears each bit of `full_words`
 * whose word of marks is not full, as a process that died between the two writes can leave.
 */
void bp_envelope_map_repair(struct bp_envelope_map *map,
			    bool (*is_free)(const void *context, uint32_t index),
			    const void *context);
