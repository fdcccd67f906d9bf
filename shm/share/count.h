/*
 * Inline fast paths for the commonest retain and release: the caller holds the buffer in the
 * record's own state word, and still holds it afterwards. Each is a single compare-and-swap, so a
 * death cannot leave it half done. If they return false, nothing has changed, and the caller must
 * use the general functions of ref.h.
 */
#pragma once

#include "shm/region/buffer.h"

/* Adds `step` to the caller's count of references, if that count is from `min` to `max`. */
static bp_always_inline bool bp_count_step(const struct bp_region *region, uint64_t handle,
					   uint32_t min, uint32_t max, int64_t step)
{
	const uint64_t index = bp_handle_index(handle);

	if (bp_unlikely(!bp_record_exists(region, index)))
		return false;

	_Atomic uint64_t *at = &region->records[index].word;
	const uint64_t word = bp_load_relaxed(at);
	/*
	 * Subtract the word that the caller would have with a count of 0. If the buffer is the
	 * caller's, that leaves the count. If the generation, holder or state differs, the result
	 * is above `max`.
	 */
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
