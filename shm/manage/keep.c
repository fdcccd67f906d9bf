/* The part of a committer that keeps released huge buffers for reuse, and returns them. */
#include "shm/alloc/pending.h"
#include "shm/cache/hazard.h"
#include "shm/manage/committer-internal.h"
#include "shm/sync/killpoint.h"

/*
 * How long a client has to claim a huge buffer that was committed for it, before the daemon may
 * take it back. With less time, clients that compete for room could keep taking it from each other.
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
	 * Put the daemon's slot into the word, which keeps clients from reusing the buffer. If this
	 * daemon dies now, the next one sweeps that slot, and so releases the buffer again.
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
 * How long a huge buffer has been released. Each use changes the generation, which restarts the
 * clock.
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
	 * Tell clients that our timer will look for released huge buffers, so that their releases
	 * need not ring the doorbell. Do so even if the buffer just released has been reused
	 * already, since it is likely to be released again.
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
 * Releases a CACHED huge buffer. A huge buffer is in that state until its client claims it, and for
 * a moment during its release. That client may be alive and about to write the word, so follow the
 * protocol for reclaiming cached buffers (shm/cache/hazard.h).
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
 * Decommits one released huge buffer that the new one of `capacity` replaces, so that unusable ones
 * do not pile up. That is one that is a little too small. For a client without the extension it is
 * also one that fits, since such a client expects zeroed pages and never reuses a buffer.
 *
 * For any other client, a buffer that fits is kept. It must have been released after the client
 * looked for one, which suggests a pipeline that needs both buffers.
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
