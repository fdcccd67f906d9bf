/*
 * Placing buffers so that whole places stay free, in a pool that has both small and large ones.
 *
 * A chunk keeps its place while it has one live buffer, and small buffers are the ones that tend to
 * outlive their neighbours. Netty's order puts each into whichever chunk is fullest. Among large
 * buffers that come and go, every chunk is that one at some time, so in the end every place has a
 * survivor and none is left for a large buffer. A new pool cannot simply have more places: format 1
 * derives their number from the size that clients report.
 *
 * So a chunk is marked when a small buffer is put into it, until it next turns spare. From a pool's
 * first large buffer on, it is *mixed*, and these rules come before those of its policy:
 *
 *   1. A small buffer goes to its arena's lowest marked chunk with room, whose holes are committed
 *      again if need be. Only if there is none is another chunk marked, and then a low one, since
 *      huge buffers need adjacent places and start at the top.
 *   2. Threads use no more arenas than a pool of this size has by default, as each keeps places.
 *   3. A region with few places has no room for chance. There a run goes to the lowest address that
 *      it fits, committed or not: a small one in its arena's marked chunks, a large one anywhere.
 *
 * The marks and the flag are hints. Anyone writes them, with no lock, and any value is safe.
 * Older clients do not know them, and `bufpool replay` never sets the flag.
 */
#pragma once

#include "shm/alloc/locked.h"
#include "shm/region/memory-table.h"

/* A buffer is small up to a sixteenth of a chunk, or up to this if that is more. */
#define BP_SMALL_BYTES_MIN (32 * BP_KIB)
/* Rule 3 applies up to so many places. */
#define BP_FEW_PLACES 32U
/* With more places than this, searching takes too long, and any marked chunk will do for rule 1. */
#define BP_MANY_PLACES 256U

static inline bool bp_size_is_small(const struct bp_region *region, uint64_t bytes)
{
	return bytes <= BP_MAX(bp_chunk_bytes(region) / 16, BP_SMALL_BYTES_MIN);
}

/* Never under a daemon without the extension, since that holds the hints. */
static inline bool bp_region_is_mixed(const struct bp_region *region)
{
	const struct bp_memory_table *table = bp_memory_table(region);

	return table && bp_load_relaxed(&table->mixed);
}

/* A client calls this before it allocates a buffer that is not small. */
static inline void bp_region_set_mixed(const struct bp_region *region)
{
	if (bp_memory_table(region) && !bp_region_is_mixed(region))
		bp_store_relaxed(&bp_memory_table(region)->mixed, 1);
}

/* Without the arena's lock, this is a hint. */
static inline bool bp_chunk_has_run(const struct bp_region *region, uint32_t chunk,
				    uint32_t n_pages)
{
	return bp_read_once(region->chunks[chunk].longest) >= n_pages;
}

/* The rest needs the memory table. */
void bp_gather_mark(const struct bp_region *region, uint32_t chunk);

/* Rule 2: the arena in which a thread of arena `home` starts to look. */
uint32_t bp_gather_arena(const struct bp_region *region, uint32_t home);

/*
 * The link of the marked chunk from which the arena is to take a run, or 0 if none has one free.
 * `chosen` is the link of the chunk that the policy would take it from.
 */
uint32_t bp_gather_find(const struct bp_locked *locked, uint32_t chosen, uint32_t n_pages);

/*
 * For a thread whose arena has no such chunk: the arena whose marked chunks are to have the run,
 * perhaps once their holes are committed. It may mark a chunk for that. BP_ANY_ARENA if the
 * thread's arena should get a new chunk instead. It takes no lock, so the answer may be out of
 * date.
 */
uint32_t bp_gather_choose(const struct bp_region *region, uint32_t arena, uint32_t n_pages);

/* Where rule 1 or 3 puts a run. */
struct bp_lowest {
	uint32_t chunk; /* n_chunks if it fits nowhere */
	uint32_t arena; /* the chunk's; the caller's if no arena has the place */
	bool is_committed; /* if not, the daemon has to commit a chunk or holes there */
};

/* It takes the locks of arenas that have holes, and passes over those whose lock is stalled. */
struct bp_lowest bp_gather_lowest(struct bp_region *region, uint32_t arena, uint32_t n_pages,
				  bool is_small);
