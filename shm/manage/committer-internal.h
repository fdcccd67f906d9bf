/* What the parts of a committer share. */
#pragma once

#include "shm/alloc/holes.h"
#include "shm/alloc/huge.h"
#include "shm/manage/committer.h"

/*
 * How many bytes to commit or decommit in one slice, after which the daemon serves other clients. A
 * private region has no other clients, so it has no limit.
 */
static inline uint64_t bp_committer_slice(const struct bp_committer *committer, uint64_t bytes)
{
	if (committer->backing.fd < 0)
		return UINT64_MAX;
	return BP_MAX(bytes, committer->region->identity.commit_unit);
}

/* The bytes that the budget has left. */
static inline uint64_t bp_committer_room(const struct bp_committer *committer)
{
	return committer->budget_bytes -
	       BP_MIN(committer->committed_bytes, committer->budget_bytes);
}

/*
 * New memory may be committed only in places below this number. The limit matters if the kernel
 * cannot punch holes: a place then keeps its pages for ever once it is used, so only this limit
 * bounds the pool's memory.
 */
static inline uint32_t bp_committer_n_places(const struct bp_committer *committer)
{
	const struct bp_region *region = committer->region;
	const uint64_t n_kept =
		bp_kept_bytes_max(region, committer->budget_bytes) >> region->chunk_shift;

	return committer->backing.can_punch ? region->n_chunks : (uint32_t)n_kept;
}

static inline bool bp_committer_is_crowded(const struct bp_committer *committer)
{
	return committer->hole_bytes > 0 &&
	       committer->n_pooled_chunks >= bp_committer_n_places(committer) / 2;
}

/*
 * How many spares to keep ready. That is normally one. It is none if the pool has holes and a chunk
 * is larger than 16 MiB, because such a spare would use up much of the memory that the holes save.
 */
static inline unsigned bp_committer_spares_kept(const struct bp_committer *committer)
{
	return committer->hole_bytes == 0 || bp_chunk_bytes(committer->region) <= 16 * BP_MIB;
}

/* The lengths of the shortest and the longest hole, in pages. */
static inline uint32_t bp_hole_pages_min(const struct bp_committer *committer)
{
	return (uint32_t)(committer->backing.granule_bytes >> committer->region->page_shift);
}

static inline uint32_t bp_hole_pages_max(const struct bp_committer *committer)
{
	return BP_MAX(bp_hole_pages_min(committer), 1U << bp_block_order(committer->region));
}

/* The committer's own arena, which needs no lock; see fallback.c. */
static inline struct bp_locked bp_committer_fallback(const struct bp_committer *committer)
{
	return (struct bp_locked){ committer->region, committer->fallback, BP_FALLBACK_ARENA };
}

/* commit.c: chunks. */

/* Writes into the region how much room is left. Clients read that before they ask for memory. */
void bp_committer_publish(const struct bp_committer *committer);

bool bp_chunk_is_vacant(const struct bp_region *region, uint32_t chunk);

/* The lowest vacant place that may be used, or n_chunks. */
uint32_t bp_first_vacant(const struct bp_committer *committer);

/*
 * Reserves enough places for `bytes`, starting at `chunk`. It sets the first place's owner to
 * BP_CHUNK_CHANGING, and the others' to BP_CHUNK_TAIL. The bytes now count against the budget, but
 * they have no memory yet.
 */
void bp_committer_reserve(struct bp_committer *committer, uint32_t chunk, uint64_t bytes);

/*
 * The last step of a commit: zeroes the chunk's records, cells and metadata, and makes its first
 * row of records (shm/region/region.h) usable. The chunk's owner is still BP_CHUNK_CHANGING
 * afterwards; the caller sets the real owner.
 */
int bp_committer_open_tables(struct bp_committer *committer, uint32_t chunk);

bool bp_has_spare(const struct bp_region *region);

/* Commits a spare if the budget has room for one. It frees nothing to make that room. */
int bp_committer_add_spare(struct bp_committer *committer);

/*
 * Gives an arena a new chunk of which only the first `n_pages` are committed; the rest is holes.
 * Returns the arena that got it, which is another one if the lock of `arena` is busy, or an error.
 */
int bp_committer_add_partial(struct bp_committer *committer, uint32_t arena, uint32_t n_pages);

/* keep.c: huge buffers that are released, or larger than they need be. */

/*
 * Called when a committer starts: corrects the stored extent of a huge buffer. The previous daemon
 * may have been too old to know the extension, where extents are stored.
 */
void bp_committer_adopt_huge(struct bp_committer *committer, uint32_t chunk);

/*
 * Decommits all released huge buffers, and returns whether there were any. It first calls
 * bp_committer_revoke() with `client_slot`, so huge buffers that were never claimed may go too.
 */
bool bp_committer_evict(struct bp_committer *committer, unsigned client_slot);

/*
 * Before a new huge buffer of `capacity` is committed, decommits one released huge buffer of
 * similar size that the client cannot reuse. That keeps unusable ones from piling up.
 */
void bp_committer_supersede(struct bp_committer *committer, uint64_t capacity,
			    unsigned client_slot);

/* Gives back the slack of live huge buffers, and says whether there was any. */
bool bp_committer_cut_slack(struct bp_committer *committer);

/* punch.c: making holes. */

/*
 * At the committer's start: rebuilds the chunk's map of holes, and finishes a punch that was under
 * way.
 */
void bp_committer_adopt_holes(struct bp_committer *committer, uint32_t chunk);

/*
 * Punches a chunk's existing holes again, if `may_punch` allows it. This frees stray pages, which
 * the kernel puts into a hole whenever a process reads it.
 */
void bp_committer_punch_again(struct bp_committer *committer, uint32_t chunk);

/* The free pages of all arenas, in bytes. */
uint64_t bp_free_bytes(const struct bp_region *region);

/*
 * Punches pages that have been free for `age_ns`, for one slice of a pass over all chunks. It
 * begins a new pass if none is under way.
 */
void bp_committer_punch_idle(struct bp_committer *committer, struct bp_punch_pass *pass,
			     uint64_t age_ns);

/*
 * Punches free pages for one slice, stopping as soon as the budget has room for `bytes`. Returns 0
 * if it has, -EINPROGRESS to ask for another call, or -ENOMEM. It punches nothing if all free pages
 * together are too few.
 */
int bp_committer_punch_for(struct bp_committer *committer, struct bp_punch_pass *pass,
			   uint64_t bytes);

/* recommit.c: filling holes. */

/*
 * Whether committing the holes of some chunk would give it a free run of `n_pages`. The budget is
 * ignored.
 */
bool bp_committer_could_recommit(struct bp_committer *committer, uint32_t n_pages);

/*
 * Makes a free run of `n_pages` in one chunk of `arena`, by committing that chunk's holes within
 * the budget. Returns the chunk, -ENOENT if no chunk suits, or the kernel's error.
 */
int bp_committer_recommit(struct bp_committer *committer, uint32_t arena, uint32_t n_pages);

/* As bp_committer_recommit(), for this chunk alone; 0 on success. */
int bp_committer_recommit_chunk(struct bp_committer *committer, uint32_t chunk, uint32_t n_pages);

/* room.c: finding room for a run of pages. */

struct bp_room_request {
	struct bp_committer *committer;
	uint32_t arena;
	uint32_t n_pages;
	int cause; /* the error to return if no room is found */
	bool kernel_refused;
};

/* Commits a spare chunk if the budget and the region have room for one. Returns whether it did. */
bool bp_room_add_spare(struct bp_room_request *request);

/* Finds an arena that has a free run for the request, and whose lock is not stalled; or -1. */
int bp_room_find_free_run(const struct bp_room_request *request);

/*
 * Finds or commits room for the run, decommitting idle memory elsewhere if the budget is short.
 * Returns the arena that has the room, or fails as bp_committer_make_room() does.
 */
int bp_room_satisfy(struct bp_room_request *request);

/* bp_committer_make_room() for the committer's own arena. */
int bp_committer_grow_fallback(struct bp_committer *committer, uint32_t n_pages);
