#include "shm/message/envelope-map.h"

#include "shm/sync/killpoint.h"

/* The index of the first clear bit at or after `i`; `n_bits` or more if there is none. */
static uint32_t next_clear(const _Atomic uint64_t *bits, uint32_t n_bits, uint32_t i)
{
	for (; i < n_bits; i = (i | 63) + 1) {
		const uint64_t rest = ~atomic_load(&bits[i / 64]) >> (i % 64);

		if (rest)
			return i + (uint32_t)__builtin_ctzll(rest);
	}
	return i;
}

static void note_full_word(struct bp_envelope_map *map, uint32_t word)
{
	bp_bits_set(map->full_words, word);
	BP_KILL_POINT("message.map_word_full");
	if (atomic_load(&map->marks[word]) != UINT64_MAX)
		bp_bits_clear(map->full_words, word);
}

/*
 * Marks one of the 64 envelopes in this word of the map, and returns its index; -1 if all are
 * marked.
 */
static int mark_in_word(struct bp_envelope_map *map, uint32_t word)
{
	uint64_t marks = atomic_load(&map->marks[word]);

	while (marks != UINT64_MAX) {
		const unsigned bit = (unsigned)__builtin_ctzll(~marks);
		const uint64_t marked = marks | UINT64_C(1) << bit;

		if (atomic_compare_exchange_weak(&map->marks[word], &marks, marked)) {
			BP_KILL_POINT("message.map_marked");
			if (marked == UINT64_MAX)
				note_full_word(map, word);
			return (int)(word * 64 + bit);
		}
	}
	note_full_word(map, word);
	return -1;
}

static int mark_in_words(struct bp_envelope_map *map, uint32_t first, uint32_t end)
{
	for (uint32_t word = next_clear(map->full_words, end, first); word < end;
	     word = next_clear(map->full_words, end, word + 1)) {
		const int index = mark_in_word(map, word);

		if (index >= 0)
			return index;
	}
	return -1;
}

int bp_envelope_map_mark_next(struct bp_envelope_map *map, uint32_t start, uint32_t end)
{
	const uint32_t first = start < end ? start / 64 : 0;
	const int index = mark_in_words(map, first, end / 64);

	return index >= 0 ? index : mark_in_words(map, 0, first);
}

void bp_envelope_map_repair(struct bp_envelope_map *map,
			    bool (*is_free)(const void *context, uint32_t index),
			    const void *context)
{
	bp_bits_foreach(index, map->marks, BP_ENVELOPES_MAX)
		if (is_free(context, index))
			bp_envelope_map_unmark(map, index);
	bp_bits_foreach(word, map->full_words, BP_ENVELOPE_MAP_WORDS)
		if (atomic_load(&map->marks[word]) != UINT64_MAX)
			bp_bits_clear(map->full_words, word);
}
