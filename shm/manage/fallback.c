/*
 * The part of a committer that serves clients while stopped processes hold every arena's lock.
 *
 * A lock cannot be taken from a process that is only stopped. One more shared arena would not help,
 * since a stopped process could hold its lock too. So the committer has an arena of its own, the
 * *fallback*. Its lists are in the daemon's private memory, and need no lock. For each request of a
 * client, the daemon allocates one buffer there:
 *
 *   1. take a buffer as in any arena, and mark it as cached under the daemon's slot
 *   2. store the client's slot in the buffer's state word
 *
 * The client then claims the buffer like any cached one. Clients of every release see it as a
 * buffer of another arena, so they release it by marking it PENDING. The daemon frees it when it
 * next rebuilds the fallback's lists.
 *
 * Chunks should not stay in the fallback: older daemons do not know it, and decay never shrinks it.
 * So they move to the first arena whose lock is free, once the fallback has been unused for a
 * moment or memory is short. They do not move at once, because in a pool of few chunks the fallback
 * might not get a chunk again. For each chunk, under the arena's lock:
 *
 *   3. store the arena as the chunk's owner
 *   4. read the chunk's records, and enter the chunk into the arena's lists
 *
 * No release is lost during the move. A releasing client writes PENDING and then reads the chunk's
 * owner. So either step 4 sees the PENDING word, or the client sees the new owner and tells that
 * arena (pending.h).
 *
 * If the daemon dies after step 1, the next daemon's sweep frees the buffer. If it dies after step
 * 3, the lock's next holder repairs the arena. The next daemon rebuilds the lists of any chunks
 * that are still in the fallback.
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
	 * Try the last arena first. Clients' statistics count the fallback's buffers as that
	 * arena's, so they stay right if the fallback's chunks move there.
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
	 * bp_committer_end_fallback() moves the fallback's chunks to an arena. It reads all their
	 * records, which is wasted work if no arena can be locked. Stopped processes may hold the
	 * locks for hours, so check first that one is free.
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
		 * If the fallback still has no room, the room is in an ordinary arena whose lock
		 * has just come free. -EAGAIN tells the client to try the arenas again.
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
