/* The part of a committer that keeps released huge buffers for reuse, and later decommits them. */
#include "shm/alloc/pending.h"
#include "shm/cache/hazard.h"
#include "shm/manage/committer-internal.h"
#include "shm/sync/killpoint.h"

/*
 * A client has this long to claim a huge buffer that the daemon committed for it. After that the
 * daemon may take the buffer back. With less time, two clients could keep making the daemon take
 * back each other's buffer.
 */
#define CLAIM_NS (100 * BP_NS_PER_MS)

static bool is_released(uint64_t word)
{
	return bp_word_state(word) == BP_STATE_PENDING;
}

/*
 * Marks a released huge buffer for bp_committer_decommit(). False if a client has just reused it.
 */
static bool withdraw(const struct bp_region *region, uint32_t chunk, uint64_t released)
{
	/*
	 * Put the daemon's slot into the buffer's state word, so that no client can reuse the
	 * buffer. If this daemon dies now, the next daemon sweeps that slot, which releases the
	 * buffer again.
	 */
	const uint64_t own = bp_word_withdrawn(released);

	if (!bp_cas(&region->records[bp_huge_index(region, chunk)].word, released, own))
		return false;
	BP_KILL_POINT("huge.withdrawn");

	const uint64_t extent_bytes = bp_huge_extent(region, chunk);
	atomic_store(&region->chunks[chunk].owner, BP_CHUNK_CHANGING);
	bp_store_relaxed(&region->chunks[chunk].bytes, extent_bytes);
	bp_bits_clear(bp_huge_heads(region), chunk);
	return true;
}

/*
 * How long ago a huge buffer was first seen released. If its generation has changed, it has been
 * used again since, and the time starts anew.
 */
static uint64_t released_for_ns(struct bp_chunk_memory *memory, uint64_t word, uint64_t now_ns)
{
	const uint32_t generation = (uint32_t)(word >> BP_TAG_SHIFT);

	if (memory->released_ns == 0 || memory->released_ns > now_ns ||
	    memory->released_generation != generation) {
		memory->released_generation = generation;
		memory->released_ns = now_ns;
	}
	return now_ns - memory->released_ns;
}

struct expired {
	unsigned n_returned, n_kept;
};

static struct expired return_older(struct bp_committer *committer, uint64_t age_ns)
{
	const struct bp_region *region = committer->region;
	const uint64_t now_ns = bp_now_ns();
	struct expired expired = { 0 };

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		const uint64_t word = bp_huge_word(region, chunk);

		if (!is_released(word))
			continue;
		if (released_for_ns(bp_chunk_memory(region, chunk), word, now_ns) < age_ns)
			expired.n_kept++;
		else
			expired.n_returned += withdraw(region, chunk, word);
	}
	if (expired.n_returned > 0 || expired.n_kept > 0 || committer->kept_bytes > 0)
		bp_committer_decommit(committer);
	return expired;
}

static uint64_t keep_ns(const struct bp_committer *committer)
{
	return bp_committer_is_over(committer) ? 0 : committer->keep_huge_ns;
}

static void watch(struct bp_committer *committer, bool watching)
{
	committer->watching_huge = watching;
	atomic_store(&bp_memory_table(committer->region)->huge_watched, watching);
}

void bp_committer_collect(struct bp_committer *committer)
{
	_Atomic uint32_t *backlog = &committer->region->header->huge_backlog;

	/*
	 * A client sets `huge_backlog` to WAITING when it releases a huge buffer. If one does so
	 * while we look at the buffers, the compare-and-swap to NONE below fails, so the next call
	 * looks again.
	 */
	if (atomic_load(backlog) == BP_HUGE_BACKLOG_NONE)
		return;
	atomic_store(backlog, BP_HUGE_BACKLOG_COLLECTING);

	/*
	 * Tell clients that the daemon's timer will look for released huge buffers, so they need
	 * not ring the doorbell when they release one. Do this even if no buffer is in the released
	 * state now: one that a client has reused will probably be released again soon.
	 */
	watch(committer, keep_ns(committer) > 0);
	return_older(committer, keep_ns(committer));
	bp_cas32(backlog, BP_HUGE_BACKLOG_COLLECTING, BP_HUGE_BACKLOG_NONE);
}

void bp_committer_expire(struct bp_committer *committer)
{
	watch(committer, false);
	if (return_older(committer, keep_ns(committer)).n_kept > 0)
		watch(committer, true);
}

/*
 * Releases a huge buffer whose state word is CACHED. Such a buffer has been committed for a client
 * that has not claimed it yet, or its client is in the middle of releasing it. That client may be
 * about to write the word, so follow the protocol for reclaiming cached buffers
 * (shm/cache/hazard.h).
 */
static void take_back(struct bp_region *region, uint32_t chunk, uint64_t cached)
{
	struct bp_take take;

	bp_take_begin(&take, region);
	bp_pending_add(region, bp_huge_index(region, chunk), cached);
	bp_take_end(&take);
}

bool bp_committer_revoke(struct bp_committer *committer, unsigned client_slot)
{
	struct bp_region *region = committer->region;
	const uint64_t now_ns = bp_now_ns();
	bool any_left = false;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		const uint64_t word = bp_huge_word(region, chunk);

		if (bp_word_state(word) != BP_STATE_CACHED)
			continue;
		if (bp_word_client_slot(word) != client_slot &&
		    now_ns - bp_read_once(region->chunks[chunk].granted_ns) < CLAIM_NS)
			any_left = true;
		else
			take_back(region, chunk, word);
	}
	bp_committer_collect(committer);
	return any_left;
}

bool bp_committer_evict(struct bp_committer *committer, unsigned client_slot)
{
	const uint64_t staying_bytes = bp_committer_staying(committer);

	bp_committer_revoke(committer, client_slot);
	watch(committer, false);
	return_older(committer, 0);
	return bp_committer_staying(committer) < staying_bytes;
}

/*
 * A client is getting a new huge buffer of `capacity` bytes. This decommits one released huge
 * buffer that the new one makes useless, so that useless buffers do not pile up.
 *
 * A released buffer is useless if it is a little smaller than `capacity`. One that is large enough
 * is normally kept: the client would have reused it had it been free in time, so the program
 * probably needs both buffers. But a client without the extension never reuses huge buffers, so for
 * such a client that buffer is useless too.
 */
void bp_committer_supersede(struct bp_committer *committer, uint64_t capacity, unsigned client_slot)
{
	const struct bp_region *region = committer->region;
	const bool reuses = bp_client_has(region, client_slot, BP_CAP_EXTENSION);

	bp_bits_foreach(chunk, bp_huge_heads(region), region->n_chunks) {
		const uint64_t word = bp_huge_word(region, chunk);
		const uint64_t bytes = bp_huge_extent(region, chunk);
		const bool replaced = bytes < capacity
					      ? bp_huge_suits(region, capacity, bytes)
					      : !reuses && bp_huge_suits(region, bytes, capacity);

		if (replaced && is_released(word) && withdraw(region, chunk, word)) {
			bp_committer_decommit(committer);
			return;
		}
	}
}

/* Punches the memory between the end of a huge buffer's extent and the end of its last chunk. */
static void punch_past_extent(struct bp_committer *committer, uint32_t chunk)
{
	const struct bp_region *region = committer->region;
	const uint64_t start = bp_huge_extent(region, chunk);
	const uint64_t end = bp_align_up(start, bp_chunk_bytes(region));

	if (start < end && end >> region->chunk_shift <= region->n_chunks - chunk)
		bp_backing_punch_data(&committer->backing, chunk, start, end - start);
}

static bool cut_slack(struct bp_committer *committer, uint32_t chunk)
{
	const struct bp_region *region = committer->region;
	struct bp_chunk_memory *memory = bp_chunk_memory(region, chunk);
	_Atomic uint64_t *capacity = &region->chunks[chunk].bytes;

	if (bp_chunk_owner(region, chunk) != BP_CHUNK_HUGE ||
	    atomic_load(&memory->extent_bytes) <= atomic_load(capacity))
		return false;

	atomic_store(&memory->cutting_slack, 1);
	const bool live = bp_word_is_live(bp_huge_word(region, chunk));
	if (live) {
		atomic_store(&memory->extent_bytes, atomic_load(capacity));
		BP_KILL_POINT("huge.slack_cut");
		punch_past_extent(committer, chunk);
	}
	atomic_store(&memory->cutting_slack, 0);
	return live;
}

bool bp_committer_cut_slack(struct bp_committer *committer)
{
	bool any = false;

	bp_bits_foreach(chunk, bp_huge_heads(committer->region), committer->region->n_chunks)
		any |= cut_slack(committer, chunk);
	if (any)
		bp_committer_decommit(committer);
	return any;
}

void bp_committer_adopt_huge(struct bp_committer *committer, uint32_t chunk)
{
	const struct bp_region *region = committer->region;
	struct bp_chunk_memory *memory = bp_chunk_memory(region, chunk);
	const uint32_t generation = bp_read_once(region->chunks[chunk].first_generation);

	if (bp_chunk_owner(region, chunk) != BP_CHUNK_HUGE)
		return;
	if (memory->extent_generation != generation) {
		atomic_store(&memory->extent_bytes, atomic_load(&region->chunks[chunk].bytes));
		atomic_store(&memory->cutting_slack, 1);
		memory->extent_generation = generation;
	}
	if (atomic_load(&memory->cutting_slack))
		punch_past_extent(committer, chunk);
	atomic_store(&memory->cutting_slack, 0);
	bp_bits_set(bp_huge_heads(region), chunk);
}
