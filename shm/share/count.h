/*
 * The commonest retain and release, inline: the caller holds the buffer in the record's own word,
 * and goes on holding it. Each is the one compare-and-swap that ref.c would make, and so there is
 * no state in between for a death to leave. If they return false, nothing has changed, and the
 * caller goes on to ref.c.
 */
#pragma once

#include "shm/region/buffer.h"

/* Adds `step` to the caller's count, if that is from `min` to `max`. */
static bp_always_inline bool bp_count_step(const struct bp_region *region, uint64_t handle,
					   uint32_t min, uint32_t max, int64_t step)
{
	const uint64_t index = bp_handle_index(handle);

	if (bp_unlikely(!bp_record_exists(region, index)))
		return false;

	_Atomic uint64_t *at = &region->records[index].word;
	const uint64_t word = bp_load_relaxed(at);
	/* If the generation, client slot or form differs, this is far above any valid count. */
	const uint64_t count =
		(word & ~BP_WORD_SHARED) - bp_word_make(handle, region->slot_bits, 0);

	return count >= min && count <= max && bp_cas(at, word, word + (uint64_t)step);
}

static bp_always_inline bool bp_count_raise(const struct bp_region *region, uint64_t handle)
{
	return bp_count_step(region, handle, 1, BP_COUNT_MAX - 1, 1);
}

static bp_always_inline bool bp_count_lower(const struct bp_region *region, uint64_t handle)
{
	return bp_count_step(region, handle, 2, BP_COUNT_MAX, -1);
}
