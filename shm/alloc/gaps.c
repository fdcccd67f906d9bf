#include "shm/alloc/gaps.h"

#include "shm/alloc/chunklist.h"

void bp_gaps_join(const struct bp_locked *locked, uint32_t number)
{
	struct bp_chunk *chunk = &locked->region->chunks[number];
	struct bp_gaps *gaps = &locked->arena->gaps;
	const uint32_t list = bp_gap_list(chunk->longest);

	if (!locked->region->packed)
		return;
	chunk->gap_list = list;
	bp_chunklist_join(locked, BP_BY_GAP, &gaps->first[list], number);
	gaps->filled[list / 64] |= UINT64_C(1) << (list % 64);
}

void bp_gaps_leave(const struct bp_locked *locked, uint32_t number)
{
	const uint32_t list = bp_read_once(locked->region->chunks[number].gap_list) % BP_GAP_LISTS;
	struct bp_gaps *gaps = &locked->arena->gaps;

	if (!locked->region->packed)
		return;
	bp_chunklist_leave(locked, BP_BY_GAP, &gaps->first[list], number);
	if (!gaps->first[list])
		gaps->filled[list / 64] &= ~(UINT64_C(1) << (list % 64));
}

uint32_t bp_gaps_find(const struct bp_locked *locked, uint32_t n_pages)
{
	const struct bp_gaps *gaps = &locked->arena->gaps;

	for (uint32_t list = bp_gap_list(n_pages); list < BP_GAP_LISTS; list = (list | 63) + 1) {
		const uint64_t rest = bp_read_once(gaps->filled[list / 64]) >> (list % 64);

		if (rest)
			return bp_read_once(gaps->first[list + (uint32_t)__builtin_ctzll(rest)]);
	}
	return 0;
}
