/*
 * Keeps small buffers together in few chunks, so that whole places stay free for large buffers.
 *
 * One live buffer is enough to keep a chunk in its place, and small buffers tend to live longest.
 * Netty's algorithm puts a small buffer into a well-filled chunk. While large buffers come and go,
 * every chunk is well filled at some time. So in the end every place holds a few small buffers, and
 * none is free for a large one. Giving the region more places is not possible, because the region's
 * format derives their number from the pool's maximum size.
 *
 * So a chunk is *marked* when it gets a small buffer, and stays marked until it becomes a spare. A
 * pool is flagged as *mixed* when it gets its first large buffer. In a mixed pool, these rules come
 * before those of the policy:
 *
 *   1. A small buffer goes to its arena's lowest marked chunk with room. That chunk's holes are
 *      committed again if need be. If there is no such chunk, another is marked. A low one is
 *      chosen, because huge buffers need adjacent places, and take them from the top.
 *   2. Threads use only as many arenas as a pool of this size has by default, because each arena
 *      in use occupies places.
 *   3. In a region with few places, a run goes to the lowest address where it fits, even if memory
 *      must be committed there. A small run may use only its arena's marked chunks.
 *
 * The chunks' marks and the pool's `mixed` flag are only hints. Any process writes them without a
 * lock, and any value is safe. Older clients ignore them, and `bufpool replay` never sets `mixed`.
 */
#pragma once

#include "shm/alloc/locked.h"
#include "shm/region/memory-table.h"

/* A buffer is small if it is at most this size, or at most a sixteenth of a chunk. */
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

/* Whether the pool has ever had a large buffer. Always false without the region's extension. */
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
 * In a mixed pool, the arena that a thread tries first instead of its own arena `home`. All threads
 * share the first few arenas, because each arena in use occupies places (rule 2 above).
 */
uint32_t bp_gather_arena(const struct bp_region *region, uint32_t home);

/*
 * Finds a chunk of the arena that is marked for small buffers and has a free run of `n_pages`.
 * Returns the chunk's number plus 1, or 0 if there is none. `chosen` is the chunk that the policy
 * would pick by itself, also as its number plus 1. A large region prefers it if it is marked.
 */
uint32_t bp_gather_find(const struct bp_locked *locked, uint32_t chosen, uint32_t n_pages);

/*
 * Chooses an arena for a small buffer, when no marked chunk of the thread's `arena` has a free run
 * of `n_pages`. It looks for a chunk with enough free pages or holes, marks that chunk for small
 * buffers, and returns the chunk's arena. BP_ANY_ARENA means that the thread's arena should get a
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
 * Finds the lowest place in which a run fits, counting holes as free. For a small buffer it
 * searches only the marked chunks of `arena`; for a large one it searches everywhere. It locks a
 * chunk's arena to look at the chunk's holes. It skips arenas whose lock is flagged as stalled,
 * since the lock's holder may be stopped.
 */
struct bp_lowest bp_gather_lowest(struct bp_region *region, uint32_t arena, uint32_t n_pages,
				  bool is_small);
