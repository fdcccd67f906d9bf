/*
 * The extension's table about committed memory: the budget in force, the holes in chunks, and how
 * much memory lies behind each huge buffer. shm/manage/committer.h tells how it is used.
 *
 * A hole is a run of pages inside an arena's chunk that has gone back to the kernel. The truth
 * about it is its record, whose state word is a hole word. The maps and counts here are
 * derived from those records, and each new daemon rebuilds them. Only the daemon writes the table,
 * except where a field says otherwise.
 */
#pragma once

#include "shm/region/capabilities.h"

/* A transparent huge page, and the unit in which the daemon tells idle pages from busy ones. */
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
	BP_BECOMING_STRICT, /* it does refuse, and the tables in use are not all committed yet */
	BP_STRICT,
};

enum bp_punch_state {
	BP_PUNCH_DONE,
	BP_PUNCH_UNDER_WAY, /* pages may be gone, but the chunk's epoch has not changed yet */
	BP_PUNCH_BLOCKED, /* a hole still has memory, because a ring pins the huge page around it */
};

struct bp_chunk_memory {
	_Atomic uint32_t commit_epoch; /* the chunk's epoch, less the changes that punches made */
	_Atomic uint32_t n_hole_pages;
	_Atomic uint32_t n_recommits; /* rises before the pages of a hole are used again */
	_Atomic uint32_t punch_state; /* enum bp_punch_state */

	/* For the first chunk of a huge buffer; see shm/alloc/huge.h. */
	_Atomic uint64_t extent_bytes; /* committed: the capacity, and the slack after it */
	uint32_t extent_generation; /* the first_generation of the commit that the extent is of */
	_Atomic uint32_t cutting_slack; /* not 0 while the daemon may shorten the extent */
	_Atomic uint32_t reused; /* set by whoever reuses the buffer: its bytes are not zero */
	uint32_t released_generation; /* the generation in which the daemon last saw it released */
	uint64_t released_ns; /* and when it first saw that, on CLOCK_MONOTONIC */

	_Atomic uint32_t small_mark; /* anyone: a hint; see shm/alloc/gather.h */
	uint32_t reserved[3];
};

/* The daemon's notes on one block of a chunk. */
struct bp_block_activity {
	uint64_t digest; /* changes whenever a page that is free now has been used */
	uint64_t since_ns; /* when the digest last changed */
};

/* After the chunks come a bitmap of huge buffers, the hole maps, and the blocks' notes. */
struct bp_memory_table {
	_Atomic uint64_t budget_bytes; /* the size in force; 0 for the one in the identity */
	_Atomic uint32_t thp; /* enum bp_thp */
	_Atomic uint32_t strict; /* enum bp_strictness */
	_Atomic uint32_t crowded; /* arenas occupy as many places as the budget has chunks */
	_Atomic uint32_t huge_watched; /* a timer is running that will see released huge buffers */
	_Atomic uint32_t n_punches; /* over all chunks */
	_Atomic uint32_t cannot_punch; /* the kernel takes no memory back */
	_Atomic uint32_t
		mixed; /* clients: the pool has had a large buffer; see shm/alloc/gather.h */
	_Atomic uint32_t falling_back; /* the daemon's own arena has chunks */
	uint32_t reserved[6];
	_Atomic uint32_t arena_has_holes[BP_ARENAS_MAX]; /* hints */
	struct bp_chunk_memory chunks[];
};

BP_LAYOUT_FIXED(struct bp_chunk_memory, 64);
BP_LAYOUT_FIXED(struct bp_block_activity, 16);
BP_LAYOUT_FIXED(struct bp_memory_table, 1088);

size_t bp_memory_table_bytes(const struct bp_region *region);

/* NULL in a client whose daemon had no extension. A committer always has it. */
static inline struct bp_memory_table *bp_memory_table(const struct bp_region *region)
{
	return region->extension.tables[BP_TABLE_MEMORY];
}

/* The same, but NULL too if no daemon keeps the table up to date. */
static inline struct bp_memory_table *bp_memory_served(const struct bp_region *region)
{
	return bp_daemon_has(region, BP_CAP_EXTENSION) ? bp_memory_table(region) : NULL;
}

/* These four need the table. */
static inline struct bp_chunk_memory *bp_chunk_memory(const struct bp_region *region,
						      uint32_t chunk)
{
	return &bp_memory_table(region)->chunks[chunk];
}

/* A bitmap of the chunks at which a huge buffer starts; a hint. */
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

/* The log2 of the pages in a block. A chunk that is smaller than a block is one. */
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

/* The size in force. The one in the identity is the most that it can be raised to. */
static inline uint64_t bp_region_budget(const struct bp_region *region)
{
	const struct bp_memory_table *table = bp_memory_served(region);
	const uint64_t bytes = table ? atomic_load(&table->budget_bytes) : 0;

	return bytes ? BP_MIN(bytes, region->identity.shape.budget_bytes)
		     : region->identity.shape.budget_bytes;
}

/* The most buffer memory that a pool of this size comes to keep where holes cannot be punched. */
static inline uint64_t bp_kept_bytes_max(const struct bp_region *region, uint64_t budget_bytes)
{
	return BP_MIN(2 * bp_align_up(budget_bytes, bp_chunk_bytes(region)),
		      (uint64_t)region->n_chunks << region->chunk_shift);
}

/*
 * What the budget has left, as a hint; negative while a pool that was made smaller is shrinking.
 * Clients without the extension know only the identity's size, so the header's figure includes the
 * difference.
 */
static inline int64_t bp_region_room(const struct bp_region *region)
{
	return (int64_t)(region->identity.shape.budget_bytes -
			 atomic_load(&region->header->committed_bytes));
}

/*
 * Whether the first touch of a page of the tables can fail, and so raise SIGBUS: in a backing file,
 * and in a memfd on a host that does not overcommit. Elsewhere the tables stay sparse.
 */
static inline bool bp_region_can_run_out(const struct bp_region *region)
{
	const struct bp_memory_table *table = bp_memory_table(region);

	return region->identity.flags & BP_REGION_FILE ||
	       (table && bp_load_relaxed(&table->strict));
}

/* Whether an arena that is out of room should ask the daemon before it tries other arenas. */
bool bp_arena_may_grow(const struct bp_region *region, uint32_t arena);

enum bp_thp bp_region_thp(const struct bp_region *region);

/* A word for programs, such as "works", and a phrase for people that gives the reason. */
const char *bp_thp_name(enum bp_thp thp);
const char *bp_thp_describe(enum bp_thp thp);

/* Gives a chunk its next epoch, which is never 0. Rings then distrust their windows on it. */
static inline uint32_t bp_chunk_next_epoch(struct bp_chunk *chunk)
{
	const uint32_t next = bp_load_relaxed(&chunk->epoch) + 1;

	atomic_store(&chunk->epoch, next ? next : 1);
	return next ? next : 1;
}

/* Finds the chunk's next range of committed pages, from *start on. False if there is none. */
bool bp_chunk_next_committed(const struct bp_region *region, uint32_t chunk, uint32_t *start,
			     uint32_t *end);
