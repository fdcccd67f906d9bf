/*
 * The part of a committer that serves clients while stopped processes hold every arena's lock.
 *
 * A lock cannot be taken from a process that is only stopped, and a further arena's lock could be
 * held in the same way. So the committer has an arena of its own, the *fallback*, whose lists are
 * in its private memory and which needs no lock. It allocates there for a client, one buffer a
 * request:
 *
 *   1. take a buffer as any arena does, cached under the daemon's slot
 *   2. store the client's slot in its word
 *
 * The client claims it as it claims any cached buffer. To clients of every release it is another
 * arena's, so they give it back by leaving it PENDING, which the fallback's next rebuild frees.
 *
 * Older daemons do not know the fallback, and its chunks get neither decay nor holes. So once it
 * has gone unused for a moment, or memory is short, they go to the first arena whose lock is free.
 * The delay is for pools of a few chunks, where the fallback might find no new chunk the next time
 * that all locks are held. Under the arena's lock, for each chunk:
 *
 *   3. store the arena as its owner
 *   4. enter it into the arena's lists, going by its records
 *
 * No release is lost meanwhile. It writes PENDING and then reads the chunk's owner, so either step
 * 4 sees the PENDING word, or the release sees the new owner and tells that arena (pending.h).
 *
 * After the daemon's death at step 1 the next daemon's sweep frees the buffer, and after step 3 the
 * lock's next holder repairs the arena. The next daemon rebuilds the lists of the chunks that are
 * left.
 */
#include "shm/alloc/arena.h"
#include "shm/alloc/repair.h"
#include "shm/manage/committer-internal.h"
#include "shm/sync/killpoint.h"

#define LINGER_NS (500 * BP_NS_PER_MS)

static bool is_in_fallback(const struct bp_region *region, uint32_t chunk)
{
	return bp_chunk_arena(region, chunk) == BP_FALLBACK_ARENA;
}

static void hand_over(struct bp_committer *committer, const struct bp_locked *locked)
{
	struct bp_region *region = committer->region;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		if (!is_in_fallback(region, chunk))
			continue;
		atomic_store(&region->chunks[chunk].owner, BP_CHUNK_ARENA + locked->number);
		BP_KILL_POINT("fallback.handed_over");
		bp_repair_chunk(locked, chunk);
	}
	committer->fallback->unsound = 1;
}

static bool lock_any(struct bp_region *region, struct bp_locked *locked)
{
	/*
	 * Try the last arena first. Threads' statistics count the fallback's buffers under that
	 * arena, so it is the best one to get the fallback's chunks.
	 */
	for (uint32_t arena = region->n_arenas; arena-- > 0;)
		if (bp_arena_lock(locked, region, arena, BP_WAIT_PROBE) == 0)
			return true;
	return false;
}

static void free_released(struct bp_committer *committer)
{
	struct bp_region *region = committer->region;
	const struct bp_locked fallback = bp_committer_fallback(committer);

	bp_rebuild(&fallback);
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		if (is_in_fallback(region, chunk))
			bp_chunks_give_up(&fallback, chunk);
}

bool bp_committer_end_fallback(struct bp_committer *committer)
{
	struct bp_locked locked;

	if (committer->n_fallback_chunks == 0)
		return false;
	free_released(committer);
	if (lock_any(committer->region, &locked)) {
		hand_over(committer, &locked);
		bp_arena_unlock(&locked);
	}
	bp_committer_decommit(committer);
	return true;
}

void bp_committer_expire_fallback(struct bp_committer *committer)
{
	struct bp_locked locked;

	/*
	 * Ending the fallback reads all its records, and is of no use unless some arena can be
	 * locked to take its chunks. The locks' holders may stay stopped for hours, so check that
	 * first.
	 */
	if (bp_now_ns() - committer->fallback_used_ns < LINGER_NS ||
	    !lock_any(committer->region, &locked))
		return;
	bp_arena_unlock(&locked);
	bp_committer_end_fallback(committer);
}

/*
 * Allocates in the fallback: from its free memory, else after freeing its PENDING buffers, else
 * from a new chunk.
 */
static int take(struct bp_committer *committer, unsigned size_class, struct bp_cached *buffer)
{
	const struct bp_locked fallback = bp_committer_fallback(committer);

	if (!fallback.arena->unsound &&
	    bp_arena_take(&fallback, size_class, BP_REACH_LISTS, buffer, 1) > 0)
		return 0;

	free_released(committer);
	int r = bp_arena_take(&fallback, size_class, BP_REACH_ALL, buffer, 1);
	if (r == -ENOMEM) {
		r = bp_committer_grow_fallback(committer,
					       fallback.region->classes.table[size_class].n_pages);
		if (r < 0)
			return r;

		/*
		 * The room may have been found in another arena, whose lock has just come free. The
		 * client should then try the arenas again.
		 */
		r = bp_arena_take(&fallback, size_class, BP_REACH_ALL, buffer, 1);
		r = r == -ENOMEM ? -EAGAIN : r;
	}
	bp_committer_decommit(committer);
	return BP_MIN(r, 0);
}

int bp_committer_take(struct bp_committer *committer, uint64_t size, unsigned client_slot,
		      uint64_t *handle)
{
	struct bp_region *region = committer->region;
	const unsigned size_class = bp_class_of(&region->classes, size);
	struct bp_cached buffer;
	struct bp_locked locked;

	if (size_class == 0)
		return -EINVAL;
	if (lock_any(region, &locked)) {
		bp_arena_unlock(&locked);
		return -EAGAIN;
	}
	committer->fallback_used_ns = bp_now_ns();

	const int r = take(committer, size_class, &buffer);
	if (r < 0)
		return r;
	atomic_store(&region->records[bp_handle_index(buffer.handle)].word,
		     bp_word_make(buffer.handle, bp_slot_bits(client_slot), 0));
	BP_KILL_POINT("fallback.granted");
	*handle = buffer.handle;
	return 0;
}
