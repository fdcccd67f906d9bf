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
 * How many places, from the lowest, new memory may go to. Where holes cannot be punched, every
 * place that has been used keeps its pages, so this limit is what bounds the pool's memory.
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
 * How many spares to keep ready: one, or none if the pool has holes and its chunks are above 16
 * MiB. So large a spare would use up much of the memory that the holes save.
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

/* Tells clients how much room there is, from which they decide whether to ask for memory. */
void bp_committer_publish(const struct bp_committer *committer);

bool bp_chunk_is_vacant(const struct bp_region *region, uint32_t chunk);

/* The lowest vacant place that may be used, or n_chunks. */
uint32_t bp_first_vacant(const struct bp_committer *committer);

/*
 * Reserves the places from `chunk` on for a commit of `bytes`: the first gets the owner CHANGING,
 * and the rest TAIL. The bytes count against the budget, but have no memory yet.
 */
void bp_committer_reserve(struct bp_committer *committer, uint32_t chunk, uint64_t bytes);

/*
 * The last step of a commit: zeroes the chunk's tables, and makes its first row of records usable.
 * The chunk's owner stays CHANGING, for the caller to set.
 */
int bp_committer_open_tables(struct bp_committer *committer, uint32_t chunk);

bool bp_has_spare(const struct bp_region *region);

/* Commits a spare if the budget has room for one as it stands. */
int bp_committer_add_spare(struct bp_committer *committer);

/*
 * Gives an arena a new chunk of which only the first `n_pages` are committed; the rest is holes.
 * Returns the arena that got it, which is another one if the lock of `arena` is busy, or an error.
 */
int bp_committer_add_partial(struct bp_committer *committer, uint32_t arena, uint32_t n_pages);

/* keep.c: huge buffers that are released, or larger than they need be. */

/*
 * At the committer's start: repairs a huge buffer's extent, which a daemon without the extension
 * does not keep up to date.
 */
void bp_committer_adopt_huge(struct bp_committer *committer, uint32_t chunk);

/*
 * Decommits all released huge buffers, after calling bp_committer_revoke() with `client_slot` to
 * release those that clients have not claimed. Returns whether there were any.
 */
bool bp_committer_evict(struct bp_committer *committer, unsigned client_slot);

/* Gives back one released huge buffer that a new one of this capacity can replace. */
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
 * Punches a chunk's existing holes again, if `may_punch` allows it: a process that reads a hole
 * makes the kernel put memory there.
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

/* Whether a run of `n_pages` could be had in some chunk, if the budget had room for its holes. */
bool bp_committer_could_recommit(struct bp_committer *committer, uint32_t n_pages);

/*
 * Commits the holes of one chunk of `arena`, as far as the budget goes, so that it has a free run
 * of `n_pages`. Returns that chunk, -ENOENT if there is none, or the kernel's error.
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
