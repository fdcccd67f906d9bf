/* What a record says about its buffer. The index must be one that bp_record_exists() accepts. */
#pragma once

#include "shm/region/region.h"

struct bp_buffer {
	uint64_t handle;
	uint8_t *data;
	uint64_t size;
	/* 0 if the record is damaged, so that it describes memory which cannot be this buffer's. */
	uint64_t capacity;
	unsigned size_class;
	/*
	 * True if `capacity` is not 0 and `size` fits in it. It may be false without any damage if
	 * the buffer is not live.
	 */
	bool sound;
};

static inline uint64_t bp_buffer_capacity(const struct bp_region *region, uint64_t index)
{
	const unsigned size_class = bp_load_relaxed(&region->records[index].size_class);

	if (bp_unlikely(size_class == BP_CLASS_HUGE))
		return bp_load_relaxed(&region->chunks[index >> region->record_shift].bytes);
	return region->classes.table[size_class].bytes;
}

/* The handle of the record's buffer, with the generation of `tagged` (a handle or a state word). */
static inline uint64_t bp_buffer_handle(const struct bp_region *region, uint64_t index,
					uint64_t tagged)
{
	const unsigned size_class = bp_load_relaxed(&region->records[index].size_class);

	return bp_handle_make(tagged, region->classes.table[size_class].kind, index);
}

/*
 * Checks a huge buffer's record against the table of chunks: its first chunk must be HUGE, and its
 * last, if that is another, must be a TAIL inside the region.
 */
static inline bool bp_huge_buffer_fits(const struct bp_region *region, uint64_t index,
				       uint64_t capacity)
{
	const uint32_t chunk = (uint32_t)(index >> region->record_shift);
	const uint64_t n_tails = (capacity - 1) >> region->chunk_shift;

	return (index & region->record_mask) == BP_HUGE_SLOT &&
	       bp_chunk_owner(region, chunk) == BP_CHUNK_HUGE &&
	       n_tails < region->n_chunks - chunk &&
	       (n_tails == 0 || bp_chunk_owner(region, chunk + (uint32_t)n_tails) == BP_CHUNK_TAIL);
}

/*
 * Reads a buffer's handle, address, size and capacity from its record. Safe even if the record has
 * been overwritten: the result's `capacity` bytes at `data` lie inside the region, and its `size`
 * is at most `capacity`.
 */
static inline struct bp_buffer bp_buffer_describe(const struct bp_region *region, uint64_t index)
{
	const struct bp_record *record = &region->records[index];
	const uint32_t chunk = (uint32_t)(index >> region->record_shift);
	const uint64_t word = atomic_load(&record->word);
	const unsigned size_class = bp_load_relaxed(&record->size_class);
	const struct bp_class *spec = &region->classes.table[size_class];
	uint8_t *data = bp_index_data(region, index, spec->bytes);
	uint64_t capacity = spec->bytes, size = bp_load_relaxed(&record->size);

	if (bp_unlikely(size_class == BP_CLASS_HUGE)) {
		capacity = bp_load_relaxed(&region->chunks[chunk].bytes);
		size = bp_load_relaxed(&region->chunks[chunk].huge_size);
		if (!bp_huge_buffer_fits(region, index, capacity))
			capacity = 0;
	} else if (bp_unlikely(data + capacity > bp_chunk_data(region, chunk + 1))) {
		capacity = 0;
	}

	const bool sound = capacity > 0 && size <= capacity;
	return (struct bp_buffer){
		.handle = bp_handle_make(word, spec->kind, index),
		.data = data,
		.size = sound ? size : 0,
		.capacity = capacity,
		.size_class = size_class,
		.sound = sound,
	};
}

static inline void bp_buffer_set_size(struct bp_region *region, uint64_t index, uint64_t size)
{
	if (bp_load_relaxed(&region->records[index].size_class) == BP_CLASS_HUGE)
		bp_store_relaxed(&region->chunks[index >> region->record_shift].huge_size, size);
	else
		bp_store_relaxed(&region->records[index].size, (uint32_t)size);
}

/*
 * Turns a buffer that this client has cached into a live one with one reference. False if someone
 * has reclaimed it.
 */
static inline bool bp_buffer_claim(struct bp_region *region, uint64_t handle)
{
	const uint64_t index = bp_handle_index(handle);
	const uint64_t cached = bp_word_make(handle, region->slot_bits, 0);

	return bp_record_exists(region, index) &&
	       bp_cas(&region->records[index].word, cached, cached + 1);
}

/*
 * The number of the buffer's node in its chunk's buddy tree, where the root is 1 and node n has the
 * children 2n and 2n + 1. A buffer in a subpage has the node of the subpage's first page. Netty
 * calls this number memoryMapIdx.
 */
static inline uint32_t bp_memory_map_idx(const struct bp_region *region, uint64_t handle)
{
	const unsigned depth = BP_MIN(bp_handle_kind(handle), region->max_order);
	const uint32_t page = bp_index_place(region, bp_handle_index(handle)).page;

	return (region->n_pages + page) >> (region->max_order - depth);
}
