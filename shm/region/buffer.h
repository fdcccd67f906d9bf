/* What a record says about its buffer. The index must be one that bp_record_exists() accepts. */
#pragma once

#include "shm/region/region.h"

struct bp_buffer {
	uint64_t handle;
	uint8_t *data;
	uint64_t size;
	uint64_t capacity; /* 0 if the record is damaged */
	unsigned size_class;
};

static inline uint64_t bp_buffer_capacity(const struct bp_region *region, uint64_t index)
{
	const unsigned size_class = bp_load_relaxed(&region->records[index].size_class);

	if (bp_unlikely(size_class == BP_CLASS_HUGE))
		return bp_load_relaxed(&region->chunks[index >> region->record_shift].bytes);
	return region->classes.table[size_class].bytes;
}

/* The handle of the generation in `tagged`. */
static inline uint64_t bp_buffer_handle(const struct bp_region *region, uint64_t index,
					uint64_t tagged)
{
	const unsigned size_class = bp_load_relaxed(&region->records[index].size_class);

	return bp_handle_make(tagged, region->classes.table[size_class].kind, index);
}

static inline struct bp_buffer bp_buffer_describe(const struct bp_region *region, uint64_t index)
{
	const struct bp_record *record = &region->records[index];
	const uint64_t word = atomic_load(&record->word);
	const unsigned size_class = bp_load_relaxed(&record->size_class);
	const uint64_t capacity = bp_buffer_capacity(region, index);
	const uint64_t size =
		size_class == BP_CLASS_HUGE
			? bp_load_relaxed(&region->chunks[index >> region->record_shift].huge_size)
			: bp_load_relaxed(&record->size);

	return (struct bp_buffer){
		.handle = bp_buffer_handle(region, index, word),
		.data = bp_index_data(region, index, region->classes.table[size_class].bytes),
		.size = BP_MIN(size, capacity),
		.capacity = capacity,
		.size_class = size_class,
	};
}

static inline void bp_buffer_set_size(struct bp_region *region, uint64_t index, uint64_t size)
{
	if (bp_load_relaxed(&region->records[index].size_class) == BP_CLASS_HUGE)
		bp_store_relaxed(&region->chunks[index >> region->record_shift].huge_size, size);
	else
		bp_store_relaxed(&region->records[index].size, (uint32_t)size);
}

/* Turns a buffer cached under this holder into one reference; false if it was taken back. */
static inline bool bp_buffer_claim(struct bp_region *region, uint64_t handle)
{
	const uint64_t index = bp_handle_index(handle);
	const uint64_t cached = bp_word_make(handle, region->slot_bits, 0);

	return bp_record_exists(region, index) &&
	       bp_cas(&region->records[index].word, cached, cached + 1);
}

/* Netty's number for the tree node of a run, or of a subpage's first page. */
static inline uint32_t bp_memory_map_idx(const struct bp_region *region, uint64_t handle)
{
	const unsigned depth = BP_MIN(bp_handle_kind(handle), region->max_order);
	const uint32_t page = bp_index_place(region, bp_handle_index(handle)).page;

	return (region->n_pages + page) >> (region->max_order - depth);
}
