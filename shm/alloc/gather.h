/*
 * Placing buffers so that whole places stay free, in a pool that has both small and large ones.
 *
 * A chunk keeps its place while it has one live buffer, and small buffers are the ones that tend to
 * outlive their neighbours. Netty's order puts each into whichever chunk is fullest. Among large
 * buffers that come and go, every chunk is the fullest at some time, so in the end every place has
 * a survivor and none is left for a large buffer. A new pool cannot simply have more places: format
 * 1 derives their number from the size that clients report.
 *
 * So a chunk is marked when a small buffer is put into it, until it next turns spare. From a pool's
 * first large buffer on, it is *mixed*, and these rules come before those of its policy:
 *
 *   1. A small buffer goes to its arena's lowest marked chunk with room, whose holes are committed
 *      again if need be. Only if there is none is another chunk marked, and then a low one, since
 *      huge buffers need adjacent places and start at the top.
 *   2. Threads use no more arenas than a pool of this size has by default, as each keeps places.
 *   3. A region with few places cannot afford to waste one. There a run goes to the lowest address
 *      that fits, committed or not: a small one in its arena's marked chunks, a large one anywhere.
 *
 * The marks and the flag are hints. Anyone writes them, with no lock, and any value is safe.
 * Older clients do not know them, and `bufpool replay` never sets the flag.
 */
#pragma once

#include "shm/alloc/locked.h"
#include "shm/region/memory-table.h"

/* A buffer counts as small up to a sixteenth of a chunk, or up to this size if that is larger. */
#define BP_SMALL_BYTES_MIN (32 * BP_KIB)
/* With at most this many places, a region puts each run at the lowest address (rule 3 above). */
#define BP_FEW_PLACES 32U
/*
 * With more places than this, finding the lowest marked chunk takes too long, so a small buffer may
 * go to any marked chunk (an exception to rule 1 above).
 */
#define BP_MANY_PLACES 256U

static inline bool bp_size_is_small(const struct bp_region *region, uint64_t bytes)
{
	return bytes <= BP_MAX(bp_chunk_bytes(region) / 16, BP_SMALL_BYTES_MIN);
}

/*
 * Whether the pool has had a large buffer. The flag is in the extension, so without the extension
 * this is false.
 */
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

/* Whether the chunk has `n_pages` free pages in a row. Without the arena's lock, this is a hint. */
static inline bool bp_chunk_has_run(const struct bp_region *region, uint32_t chunk,
				    uint32_t n_pages)
{
	return bp_load_relaxed(&region->chunks[chunk].longest) >= n_pages;
}

/*
 * Marks a chunk as holding small buffers. This function and those below require that
 * bp_memory_table() is not NULL, since the marks are stored there.
 */
void bp_gather_mark(const struct bp_region *region, uint32_t chunk);

/*
 * The arena that a thread bound to arena `home` tries first in a mixed pool. Each arena in use
 * occupies places, so threads share the first few arenas (rule 2 above).
 */
uint32_t bp_gather_arena(const struct bp_region *region, uint32_t home);

/*
 * Finds a marked chunk of the arena with a free run of `n_pages`. Returns its number plus 1, or 0
 * if there is none. `chosen` is, likewise, the chunk that the policy would use if there were no
 * marks.
 */
uint32_t bp_gather_find(const struct bp_locked *locked, uint32_t chosen, uint32_t n_pages);

/*
 * Chooses the arena for a small buffer when no marked chunk of the thread's `arena` has a free run
 * of `n_pages`. It picks a chunk that has the run, or may have it once its holes are committed,
 * marks that chunk, and returns its arena. BP_ANY_ARENA means that the thread's arena should get a
 * new chunk instead. It takes no lock, so the answer may be out of date.
 */
uint32_t bp_gather_choose(const struct bp_region *region, uint32_t arena, uint32_t n_pages);

/* The result of bp_gather_lowest(): the lowest chunk or vacant place in which a run fits. */
struct bp_lowest {
	uint32_t chunk; /* n_chunks if the run fits nowhere */
	uint32_t arena; /* the chunk's arena, or the caller's if no arena owns the chunk */
	bool is_committed; /* if not, the daemon has to commit a chunk or holes there */
};

/*
 * Finds the lowest place for a run, counting holes as free: a small buffer's among the marked
 * chunks of `arena`, and a large one's anywhere. To look at a chunk's holes it locks that chunk's
 * arena. It skips arenas whose lock is flagged as stalled, since their holder may be stopped.
 */
struct bp_lowest bp_gather_lowest(struct bp_region *region, uint32_t arena, uint32_t n_pages,
				  bool is_small);
