#include "client/core/refill.h"

#include <sys/mman.h>

#include "client/core/uplink.h"
#include "shm/alloc/reclaim.h"
#include "shm/region/buffer.h"

/* Others may take what this thread has just made room for; so many times, it tries again. */
#define ROUNDS_MAX 32U
/* How long a stopped process's arena is waited for when no other has room. */
#define STALL_NS (2 * BP_NS_PER_S)
#define STALL_PAUSE_NS (5 * BP_NS_PER_MS)

struct search {
	bp_pool *pool;
	uint32_t home;
	unsigned size_class;
	struct bp_cached *buffers;
	unsigned n;
	bool met_busy; /* an arena that could not be searched */
	int cause; /* what to report, if nothing is found */
};

static int grow(bp_pool *pool, enum bp_uplink_wait wait)
{
	if (pool->link)
		return bp_uplink_grow(pool->link, wait);

	bp_fork_block();
	const int r = bp_committer_grow(&pool->committer);
	bp_fork_unblock();
	return r;
}

/* How many buffers it took. */
static int try_arena(struct search *search, uint32_t offset, enum bp_reach reach)
{
	struct bp_region *region = &search->pool->region;
	uint32_t arena = search->home + offset;
	struct bp_locked locked;
	int r = -EUCLEAN;

	if (arena >= region->n_arenas)
		arena -= region->n_arenas;

	/* Damage that one try meets is repaired when the next one locks. */
	for (unsigned i = 0; i < 2 && r == -EUCLEAN; i++) {
		if (bp_arena_lock(&locked, region, arena, BP_WAIT_BRIEF) < 0) {
			search->met_busy = true;
			return 0;
		}
		r = bp_arena_take(&locked, search->size_class, reach, search->buffers, search->n);
		bp_arena_unlock(&locked);
	}
	if (r < 0 && r != -ENOMEM)
		search->cause = r;
	return BP_MAX(r, 0);
}

/* The first arena from home that is not stalled, with as much growth as it takes. */
static int try_growing(struct search *search)
{
	const struct bp_region *region = &search->pool->region;
	uint32_t offset = 0;
	int n;

	do {
		search->met_busy = false;
		n = try_arena(search, offset, BP_REACH_SPARE);
	} while (search->met_busy && ++offset < region->n_arenas);

	for (unsigned i = 0; i < ROUNDS_MAX && n == 0 && !search->met_busy; i++) {
		if (search->cause != -ENOMEM || !bp_region_may_grow(region))
			break;

		const int r = grow(search->pool, BP_UPLINK_QUICK);
		if (r < 0) {
			search->cause = r;
			break;
		}
		n = try_arena(search, offset, BP_REACH_SPARE);
	}
	return n;
}

static int try_everywhere(struct search *search)
{
	search->cause = -ENOMEM;

	int n = try_growing(search);
	for (uint32_t offset = 0; n == 0 && offset < search->pool->region.n_arenas; offset++)
		n = try_arena(search, offset, BP_REACH_ALL);
	return n;
}

static int fail(bp_pool *pool, int cause)
{
	bp_add_relaxed(&pool->region.header->counters.n_failures, 1);
	return cause;
}

static bp_noinline int take_under_pressure(struct search *search)
{
	const uint64_t deadline_ns = bp_now_ns() + STALL_NS;
	bool asked = false;

	search->n = 1;
	for (unsigned n_rounds = 0;;) {
		const struct bp_reclaimed reclaimed =
			bp_reclaim(&search->pool->region, BP_WAIT_BRIEF);
		const int n = try_everywhere(search);

		if (n > 0)
			return n;
		if (reclaimed.n_freed > 0 && ++n_rounds < ROUNDS_MAX)
			continue;

		/* Before it refuses, the daemon sweeps those who have just died. */
		if (!asked) {
			const int r =
				grow(search->pool, search->cause == -ENOTCONN ? BP_UPLINK_PATIENT
									      : BP_UPLINK_QUICK);

			asked = true;
			if (r == -EREMCHG)
				return fail(search->pool, r);
			if (r == 0)
				continue;

			const int n_after = try_everywhere(search);
			if (n_after > 0)
				return n_after;
		}
		if (!(search->met_busy || reclaimed.incomplete) || bp_now_ns() >= deadline_ns)
			return fail(search->pool, search->cause);
		bp_pause_ns(STALL_PAUSE_NS);
	}
}

/* Fills this process's page tables for a chunk, once for each commit of it. */
static void prefault(bp_pool *pool, uint64_t handle)
{
	const struct bp_region *region = &pool->region;
	const uint32_t number = bp_index_place(region, bp_handle_index(handle)).chunk;
	const struct bp_chunk *chunk = &region->chunks[number];
	const uint32_t epoch = bp_load_relaxed(&chunk->epoch);

	if (atomic_exchange(&pool->faulted_epochs[number], epoch) != epoch)
		madvise(bp_chunk_data(region, number), bp_load_relaxed(&chunk->bytes),
			MADV_POPULATE_WRITE);
}

int bp_refill(bp_pool *pool, uint32_t home, unsigned size_class, struct bp_cached *buffers,
	      unsigned n)
{
	struct search search = { pool, home, size_class, buffers, n, false, -ENOMEM };

	int r = try_everywhere(&search);
	if (bp_unlikely(r == 0))
		r = take_under_pressure(&search);
	if (r > 0 && bp_unlikely(pool->faulted_epochs))
		prefault(pool, buffers[0].handle);
	return r;
}

static int ask_for_huge(bp_pool *pool, uint64_t size, uint64_t *handle)
{
	if (pool->link)
		return bp_uplink_huge(pool->link, size, handle);

	bp_fork_block();
	const int r = bp_committer_huge(&pool->committer, size, bp_token_slot(pool->region.token),
					handle);
	bp_fork_unblock();
	return r;
}

int bp_refill_huge(bp_pool *pool, uint64_t size, uint64_t *handle)
{
	const uint64_t deadline_ns = bp_now_ns() + STALL_NS;
	bool hopeful = true;

	for (unsigned n_rounds = 0; n_rounds < ROUNDS_MAX;) {
		const int r = ask_for_huge(pool, size, handle);

		/* The claim fails if this thread was so slow that the grant was taken back. */
		if (r == 0 && bp_buffer_claim(&pool->region, *handle)) {
			if (pool->faulted_epochs)
				prefault(pool, *handle);
			return 0;
		}
		if (r < 0 && (!hopeful || (r != -ENOMEM && r != -ENOSPC)))
			return fail(pool, r);

		const struct bp_reclaimed reclaimed = bp_reclaim(&pool->region, BP_WAIT_BRIEF);
		const bool stalled = reclaimed.incomplete && bp_now_ns() < deadline_ns;
		hopeful = stalled || reclaimed.n_freed > 0;
		if (stalled)
			bp_pause_ns(STALL_PAUSE_NS);
		else
			n_rounds++;
	}
	return fail(pool, -ENOMEM);
}

void bp_refill_decommit(bp_pool *pool, unsigned n_spares_kept)
{
	const struct bp_region *region = &pool->region;
	unsigned n_spares = 0;

	bp_bits_foreach(chunk, region->spare_chunks, region->n_chunks)
		n_spares++;
	if (n_spares <= n_spares_kept &&
	    atomic_load(&region->header->huge_backlog) == BP_HUGE_BACKLOG_NONE)
		return;

	bp_fork_block();
	bp_committer_collect(&pool->committer);
	bp_committer_shrink(&pool->committer, 0, n_spares_kept);
	bp_fork_unblock();
}
