/*
 * The extension's table about committed memory: the current budget, the holes in chunks, and how
 * much memory lies behind each huge buffer. shm/manage/committer.h tells how it is used.
 *
 * A hole is a run of pages inside an arena's chunk that has gone back to the kernel. Each hole has
 * a record, with the state word that bp_word_hole() makes. The maps and counts of holes here are
 * derived from those records, and each new daemon rebuilds them. Only the daemon writes the table,
 * except where a field says otherwise.
 */
#pragma once

#include "shm/region/capabilities.h"

/* A block has the size of a transparent huge page. The daemon tracks idleness for each block. */
#define BP_BLOCK_BYTES (2 * BP_MIB)

/* Whether buffer memory gets transparent huge pages, as of the latest commit. */
enum bp_thp {
	BP_THP_UNKNOWN,
	BP_THP_WORKS,
	BP_THP_SCARCE, /* the kernel had no huge page to give; later commits try again */
	BP_THP_REFUSED,
	BP_THP_SMALL_CHUNKS,
	BP_THP_ON_DISK,
	BP_THP_HUGETLB, /* the pool is on reserved huge pages instead */
	BP_THP_OFF,
	BP_THP_STATES
};

/* Whether the host refuses to overcommit memory; see daemon/pool/overcommit.h. */
enum bp_strictness {
	BP_OVERCOMMITS,
	/*
	 * The host does not overcommit, and the daemon has yet to commit some of the tables in use.
	 */
	BP_BECOMING_STRICT,
	BP_STRICT,
};

enum bp_punch_state {
	BP_PUNCH_DONE,
	BP_PUNCH_UNDER_WAY, /* pages may be gone, but the chunk's epoch has not changed yet */
	/* A hole still has memory, because an io_uring pins the huge page around it. */
	BP_PUNCH_BLOCKED,
};

struct bp_chunk_memory {
	/*
	 * The epoch that the chunk got at its last commit. Punching a hole changes the chunk's
	 * epoch, but not this copy.
	 */
	_Atomic uint32_t commit_epoch;
	_Atomic uint32_t n_hole_pages;
	/* Raised before a hole's pages are used again, so that io_urings register the new pages. */
	_Atomic uint32_t n_recommits;
	_Atomic uint32_t punch_state; /* enum bp_punch_state */

	/*
	 * The next six fields describe a huge buffer, and are valid only in its first chunk; see
	 * shm/alloc/huge.h.
	 */
	_Atomic uint64_t extent_bytes; /* all of its committed memory: capacity plus slack */
	uint32_t extent_generation; /* the chunk's first_generation when extent_bytes was written */
	_Atomic uint32_t cutting_slack; /* not 0 while the daemon may shorten the extent */
	/* Set by a client that reuses the released buffer, whose bytes are then not all zero. */
	_Atomic uint32_t reused;
	/*
	 * The buffer's generation at `released_ns`. A later one shows that the buffer was reused.
	 */
	uint32_t released_generation;
	uint64_t released_ns; /* when the daemon first saw the buffer released; CLOCK_MONOTONIC */

	/* A hint that anyone writes: the chunk has had a small buffer; see shm/alloc/gather.h. */
	_Atomic uint32_t small_mark;
	uint32_t reserved[3];
};

/* What the daemon remembers about one block of a chunk, to tell how long it has been idle. */
struct bp_block_activity {
	/* A summary of the block's free pages. It changes whenever one of them has been used. */
	uint64_t digest;
	uint64_t since_ns; /* when the digest last changed */
};

/*
 * In memory, `chunks` is followed by a bitmap of huge buffers, each chunk's map of holes, and each
 * block's struct bp_block_activity.
 */
struct bp_memory_table {
	/* The pool's current budget. If this is 0, the budget in the region's identity applies. */
	_Atomic uint64_t budget_bytes;
	_Atomic uint32_t thp; /* enum bp_thp */
	_Atomic uint32_t strict; /* enum bp_strictness */
	_Atomic uint32_t crowded; /* the pool has holes, and arenas occupy half of its places */
	/*
	 * Set while the daemon looks for released huge buffers on a timer. A client that releases
	 * one then need not tell the daemon.
	 */
	_Atomic uint32_t huge_watched;
	_Atomic uint32_t n_punches; /* punches so far, in all chunks */
	_Atomic uint32_t cannot_punch; /* the kernel cannot punch holes in the region's file */
	_Atomic uint32_t
		mixed; /* set by clients: the pool has had a large buffer; see shm/alloc/gather.h */
	_Atomic uint32_t falling_back; /* the daemon's own arena has chunks */
	uint32_t reserved[6];
	_Atomic uint32_t arena_has_holes[BP_ARENAS_MAX]; /* a hint for each arena */
	struct bp_chunk_memory chunks[];
};

BP_LAYOUT_FIXED(struct bp_chunk_memory, 64);
BP_LAYOUT_FIXED(struct bp_block_activity, 16);
BP_LAYOUT_FIXED(struct bp_memory_table, 1088);

size_t bp_memory_table_bytes(const struct bp_region *region);

/*
 * The memory table. It is NULL in a client that attached to a daemon without the extension, and
 * never NULL in a committer.
 */
static inline struct bp_memory_table *bp_memory_table(const struct bp_region *region)
{
	return region->extension.tables[BP_TABLE_MEMORY];
}

/* The memory table, or NULL if the current daemon is too old to keep the table up to date. */
static inline struct bp_memory_table *bp_memory_served(const struct bp_region *region)
{
	return bp_daemon_has(region, BP_CAP_EXTENSION) ? bp_memory_table(region) : NULL;
}

/* This accessor and the next three require bp_memory_table() not to be NULL. */
static inline struct bp_chunk_memory *bp_chunk_memory(const struct bp_region *region,
						      uint32_t chunk)
{
	return &bp_memory_table(region)->chunks[chunk];
}

/*
 * A bitmap of the chunks at which a huge buffer starts. It is only a hint, so check the chunk's
 * `owner` too.
 */
static inline _Atomic uint64_t *bp_huge_heads(const struct bp_region *region)
{
	return (void *)bp_chunk_memory(region, region->n_chunks);
}

/* A bitmap of the chunk's pages that lie in holes. */
static inline _Atomic uint64_t *bp_chunk_hole_map(const struct bp_region *region, uint32_t chunk)
{
	return bp_huge_heads(region) + bp_bits_words(region->n_chunks) +
	       (size_t)chunk * bp_bits_words(region->n_pages);
}

struct bp_block_activity *bp_chunk_activity(const struct bp_region *region, uint32_t chunk);

/* The log2 of the pages in a block. A chunk that is smaller than a block counts as one block. */
static inline unsigned bp_block_order(const struct bp_region *region)
{
	return BP_MIN(bp_log2(BP_BLOCK_BYTES) - region->page_shift, region->max_order);
}

static inline uint64_t bp_chunk_hole_bytes(const struct bp_region *region, uint32_t chunk)
{
	const struct bp_memory_table *table = bp_memory_served(region);
	const uint32_t n_pages = table ? atomic_load(&table->chunks[chunk].n_hole_pages) : 0;

	return (uint64_t)BP_MIN(n_pages, region->n_pages) << region->page_shift;
}

/* The pool's current budget. The budget in the region's identity is the upper limit for it. */
static inline uint64_t bp_region_budget(const struct bp_region *region)
{
	const struct bp_memory_table *table = bp_memory_served(region);
	const uint64_t bytes = table ? atomic_load(&table->budget_bytes) : 0;

	return bytes ? BP_MIN(bytes, region->identity.shape.budget_bytes)
		     : region->identity.shape.budget_bytes;
}

/*
 * The most buffer memory that a pool with this budget can keep resident if the kernel cannot punch
 * holes in its file. Pages that were once used then never go back to the kernel.
 */
static inline uint64_t bp_kept_bytes_max(const struct bp_region *region, uint64_t budget_bytes)
{
	return BP_MIN(2 * bp_align_up(budget_bytes, bp_chunk_bytes(region)),
		      (uint64_t)region->n_chunks << region->chunk_shift);
}

/*
 * An estimate of the bytes left in the budget. It is negative if the budget has been lowered, and
 * the pool has not yet shrunk to fit.
 *
 * The identity has the maximum budget, not the current one, but the result is still right. The
 * daemon counts the difference between the two budgets as part of `committed_bytes`. It does so for
 * clients without the extension, which know only the maximum.
 */
static inline int64_t bp_region_room(const struct bp_region *region)
{
	return (int64_t)(region->identity.shape.budget_bytes -
			 atomic_load(&region->header->committed_bytes));
}

/*
 * Whether the first access to a page of the region's tables can raise SIGBUS for lack of room. That
 * can happen in a backing file, and in a memfd on a host that does not overcommit. Otherwise there
 * is no need to populate the tables, and they stay sparse.
 */
static inline bool bp_region_can_run_out(const struct bp_region *region)
{
	const struct bp_memory_table *table = bp_memory_table(region);

	return region->identity.flags & BP_REGION_FILE ||
	       (table && bp_load_relaxed(&table->strict));
}

/*
 * Whether a thread whose arena is full should ask the daemon for memory before it tries other
 * arenas.
 */
bool bp_arena_may_grow(const struct bp_region *region, uint32_t arena);

enum bp_thp bp_region_thp(const struct bp_region *region);

/*
 * The state of transparent huge pages as a keyword for programs, such as "works", and as a phrase
 * that explains it to people.
 */
const char *bp_thp_name(enum bp_thp thp);
const char *bp_thp_describe(enum bp_thp thp);

/*
 * Gives a chunk its next epoch, which is never 0. Each io_uring then registers the chunk's memory
 * again before it uses it.
 */
static inline uint32_t bp_chunk_next_epoch(struct bp_chunk *chunk)
{
	const uint32_t next = bp_load_relaxed(&chunk->epoch) + 1;

	atomic_store(&chunk->epoch, next ? next : 1);
	return next ? next : 1;
}

/* Finds the chunk's next range of committed pages, from *start on. False if there is none. */
bool bp_chunk_next_committed(const struct bp_region *region, uint32_t chunk, uint32_t *start,
			     uint32_t *end);
