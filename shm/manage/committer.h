/*
 * The committer gets memory from the kernel and gives it back. One thread of one process is a
 * region's committer: the daemon, or the owner of a private region.
 *
 * Invariants
 *   1. Every page that an allocator can hand out is committed, so a buffer never raises SIGBUS.
 *   2. A commit never takes the committed bytes past the budget.
 *   3. Between the loss of a page and its next use, its chunk's epoch changes. An io_uring that had
 *      registered the old page would otherwise go on reading into memory that no process sees.
 *
 * Memory comes in three forms. Before it commits or punches any, the committer takes it out of the
 * clients' reach in one atomic step:
 *
 *   A chunk.        Commit: mark a vacant place CHANGING, allocate, mark it SPARE. Return:
 *                   compare-and-swap SPARE to CHANGING, punch, mark it VACANT. After a death, the
 *                   next committer returns whatever is CHANGING.
 *   A huge buffer.  The same, over as many places as it needs. A released one stays committed, for
 *                   clients to reuse (shm/alloc/huge.h), until it is old or the budget needs it.
 *   A hole.         Free pages inside a chunk that is in use (shm/alloc/holes.h).
 *                   Punch: 1. note the punch as under way; 2. allocate the pages under the arena's
 *                   lock; 3. punch them; 4. change the epoch; 5. note the punch as done. After a
 *                   death, the next committer repeats 3 to 5 where a punch is under way.
 *                   Recommit: allocate a hole's memory, and then release it into the arena. A
 *                   death in between leaves that one hole with memory that is not counted.
 *
 * Holes do not count against the budget, so a pool can have more chunks than would fit in its
 * budget. The region has places for twice as many. Once arenas occupy half of the places, the pool
 * is *crowded*: a request then gets a new place only if it fits into no existing chunk. That leaves
 * long stretches of vacant places for huge buffers.
 *
 * If the kernel cannot punch holes, the committer takes the same steps, but writes zeros instead of
 * punching. The budget then limits only the memory in use, and bp_committer_n_places() limits the
 * memory that is resident.
 *
 * The kernel takes about a second to commit or punch a few GiB. So in a shared region each call
 * does a *slice* of the work, a few milliseconds long, and the daemon serves other clients in
 * between. The exception is a chunk, which is committed in one piece however large it is.
 */
#pragma once

#include "shm/manage/backing.h"
#include "shm/manage/stray.h"

/* A walk over the chunks that turns free pages into holes, a slice at a time. */
struct bp_punch_pass {
	uint64_t age_ns; /* punch only pages that have been free this long; 0 for all */
	uint32_t next_chunk;
	bool under_way;
	bool thorough; /* if false, the pass makes no new holes, and skips chunks that have none */
	/*
	 * A later pass may find more to punch. This is set if the pass punched pages, met pages
	 * that had not been free for long enough, or found an arena locked.
	 */
	bool unfinished_business;
};

/*
 * The progress of a huge buffer's commit or of a trim, which take several calls. Initialize it to
 * zeros. The committer may link it into a list, so do not move it until the request has ended.
 */
struct bp_commit {
	struct bp_commit *next;
	uint64_t bytes; /* the huge buffer's extent; 0 until its chunks have been reserved */
	uint64_t done_bytes;
	uint32_t chunk;
	bool room_made; /* idle memory has been given back once for this request */
	struct bp_punch_pass pass;
	struct bp_stray_pass strays; /* used only by a trim */
};

/*
 * Remembers the last time that holes were committed again for an older client. Such a client does
 * not say what size it needs, so the committer guesses. If the client asks again and has not used
 * the new pages, the guess was wrong. See recommit_for() in compat.c.
 */
struct bp_last_recommit {
	unsigned client_slot; /* 0 if there is nothing to remember */
	uint32_t chunk;
	uint32_t n_free_pages; /* the chunk's free pages right after that commit */
};

struct bp_committer {
	struct bp_region *region;
	struct bp_backing backing;
	struct bp_commit *commits;
	uint64_t budget_bytes;
	uint64_t committed_bytes;
	/* The part of `committed_bytes` that is going back to the kernel. */
	uint64_t returning_bytes;
	/* The part of `committed_bytes` that is in released huge buffers, as last counted. */
	uint64_t kept_bytes;
	uint64_t hole_bytes;
	uint32_t n_pooled_chunks; /* spare chunks plus arenas' chunks */
	uint32_t n_fallback_chunks; /* chunks in the committer's own arena; see fallback.c */
	uint64_t fallback_used_ns; /* when a client last asked for a buffer from that arena */
	uint32_t last_spare; /* the spare that was last committed, or last kept by a shrink */
	struct bp_last_recommit last_recommit;
	struct bp_punch_pass decay_pass;
	struct bp_strays strays;
	/* The last bp_committer_decay() returned while `decay_pass` was still under way. */
	bool pass_unreported;
	/* Released huge buffers may be committed still, so call bp_committer_expire() later. */
	bool watching_huge;

	/* Whoever uses the committer sets the remaining fields, after bp_committer_init(). */
	uint64_t keep_huge_ns; /* how long a released huge buffer is kept; 0 for not at all */
	/*
	 * The arena that serves clients while all other arenas are locked (fallback.c); NULL in a
	 * private region. It lives in the daemon's own memory. Set its `unsound` flag at the start,
	 * so that its first use builds its lists as a repair would.
	 */
	struct bp_arena *fallback;
	bool (*may_punch)(struct bp_committer *committer); /* NULL if there are to be no holes */
};

/*
 * Starts a committer: counts what is committed, and finishes what a killed predecessor left half
 * done. `fd` is the region's file and `data_fd` its huge-page file; each is -1 if there is none.
 */
void bp_committer_init(struct bp_committer *committer, struct bp_region *region, int fd,
		       int data_fd);

/*
 * Sets the budget. It must not exceed the pool's maximum size, which is in the region's identity.
 * If more than the new budget is committed, the excess is decommitted as buffers are freed.
 */
void bp_committer_resize(struct bp_committer *committer, uint64_t budget_bytes);

/* The bytes that stay committed once everything that is being returned to the kernel has gone. */
static inline uint64_t bp_committer_staying(const struct bp_committer *committer)
{
	return committer->committed_bytes - committer->returning_bytes;
}

static inline bool bp_committer_is_over(const struct bp_committer *committer)
{
	return bp_committer_staying(committer) > committer->budget_bytes;
}

/*
 * Gives chunks that are marked for decommit (owner CHANGING) back to the kernel, for one slice. It
 * also recounts the committer's figures, and corrects the bitmaps of used and spare chunks, which a
 * killed or faulty client may have left wrong.
 */
void bp_committer_decommit(struct bp_committer *committer);

/* Whether there is unfinished work. Each bp_committer_continue() does one slice of it. */
static inline bool bp_committer_is_busy(const struct bp_committer *committer)
{
	return committer->returning_bytes > 0 || committer->decay_pass.under_way ||
	       bp_strays_are_due(&committer->strays);
}

void bp_committer_continue(struct bp_committer *committer);

/*
 * Makes sure that there is a spare chunk for an arena to take. -ENOMEM: the budget or the machine
 * has no room. -ENOSPC: the backing file system has none.
 */
int bp_committer_grow(struct bp_committer *committer);

/*
 * Makes room for a run of `n_pages`, in `arena` if possible. Returns the arena that has the room;
 * allocate there with BP_REACH_ALL.
 *
 * -EINPROGRESS: idle memory is still being decommitted, so call again. If there is no room and no
 * idle memory, it fails as bp_committer_grow() does. A bad argument gives -EINVAL.
 */
int bp_committer_make_room(struct bp_committer *committer, uint32_t arena, uint32_t n_pages);

/*
 * For a client that finds every arena's lock held: allocates a pooled buffer in the committer's own
 * arena, and leaves it cached under `client_slot`. -EAGAIN if the client should try the arenas
 * again. Otherwise it fails as bp_committer_make_room() does.
 */
int bp_committer_take(struct bp_committer *committer, uint64_t size, unsigned client_slot,
		      uint64_t *handle);

/*
 * Tries to empty the fallback arena. Empty chunks become spares, and the rest move to any
 * arena whose lock is free. Returns false at once if the fallback arena has no chunk.
 */
bool bp_committer_end_fallback(struct bp_committer *committer);

/*
 * Calls bp_committer_end_fallback() if no client has used the fallback arena recently, and the lock
 * of some other arena is free.
 */
void bp_committer_expire_fallback(struct bp_committer *committer);

/*
 * Commits one more spare if there are fewer than `n_spares`. It does nothing if the pool is crowded
 * (see above), or if the budget has no room for the spare.
 */
bool bp_committer_stock(struct bp_committer *committer, unsigned n_spares);

/*
 * Commits a spare before any client needs it, if there is room. Under policy packed it commits
 * none, to save memory; clients then wait for each new chunk.
 */
void bp_committer_prepare(struct bp_committer *committer);

/*
 * Commits a huge buffer, giving up idle memory if it must, and leaves it cached under `client_slot`
 * for that client to claim. Fails as bp_committer_grow() does, or with -E2BIG.
 */
int bp_committer_huge(struct bp_committer *committer, uint64_t size, unsigned client_slot,
		      uint64_t *handle);

/*
 * Does a few milliseconds of the work of bp_committer_huge(). After -EINPROGRESS, call it again
 * with the same arguments, or call bp_committer_abandon().
 */
int bp_committer_huge_step(struct bp_committer *committer, struct bp_commit *commit, uint64_t size,
			   unsigned client_slot, uint64_t *handle);

/*
 * One slice of a trim, which returns all unused memory but one spare. Gives 0, or -EINPROGRESS to
 * ask for another call.
 */
int bp_committer_trim_step(struct bp_committer *committer, struct bp_commit *commit);

/* Ends a huge buffer's commit or a trim, whether it is finished, under way or not begun. */
void bp_committer_abandon(struct bp_committer *committer, struct bp_commit *commit);

/*
 * Handles huge buffers that clients have released since the last call. It starts their
 * `keep_huge_ns` clock, or decommits them at once if that time is 0 or the pool is over its budget.
 * The call is cheap if no huge buffer has been released.
 */
void bp_committer_collect(struct bp_committer *committer);

/* Decommits the huge buffers that were released at least `keep_huge_ns` ago. */
void bp_committer_expire(struct bp_committer *committer);

/*
 * Takes back huge buffers that clients have asked for but not claimed; a new huge buffer is CACHED
 * until its client claims it. Those of `client_slot` (0 for none) are released at once. Other
 * clients first get a short time to claim theirs. A client that loses its buffer asks again.
 * Returns true if an unclaimed buffer remains.
 */
bool bp_committer_revoke(struct bp_committer *committer, unsigned client_slot);

/*
 * Keeps the first `n_kept` spare chunks, and decommits each other one that has been spare for
 * `age_ns`. A spare's age counts from the call that first saw it. Returns how many spares were too
 * young.
 */
unsigned bp_committer_shrink(struct bp_committer *committer, uint64_t age_ns, unsigned n_kept);

/*
 * Starts to return the spares and free pages that have been unused for `age_ns`, or all of them if
 * the pool is over its budget. True if a later call may find more.
 */
bool bp_committer_decay(struct bp_committer *committer, uint64_t age_ns);
