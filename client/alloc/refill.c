#include "client/alloc/refill.h"

#include <sys/mman.h>

#include "client/alloc/stall.h"
#include "client/uplink/uplink.h"
#include "shm/alloc/gather.h"
#include "shm/alloc/huge.h"
#include "shm/alloc/shortage.h"
#include "shm/message/shed.h"
#include "shm/region/buffer.h"
#include "shm/share/walk.h"

/* How often a thread loses new room to rivals before it looks for theirs in the other arenas. */
#define RACES_MAX 4U
/*
 * A thread asks again for as long as the daemon finds room. Only damaged tables make it promise
 * room so many times in a row, with no commit in between, that never turns up.
 */
#define EMPTY_PROMISES_MAX 4096U

/* Others may take the room that a thread has just freed for a huge buffer; so often, it goes on. */
#define HUGE_ROUNDS_MAX 32U

/* The first search waits for locks for about this long in all, however many arenas there are. */
#define FIRST_WAITS_NS (15 * BP_NS_PER_MS)
/*
 * When every arena has been locked for so long, the daemon is asked for the buffer itself. A holder
 * that was only preempted has usually gone on by then.
 */
#define FALLBACK_AFTER_NS (20 * BP_NS_PER_MS)
#define FALLBACK_PAUSE_NS (5 * BP_NS_PER_MS)

_Thread_local enum bp_refill_mode bp_refill_mode;

struct search {
	bp_pool *pool;
	uint32_t home;
	unsigned size_class;
	struct bp_cached *buffers;
	unsigned n;
	enum bp_reach first_reach; /* BP_REACH_LISTS, unless shm/alloc/gather.h places the class */
	bool met_busy; /* an arena that could not be searched */
	bool all_busy; /* the last look at all arenas could search none */
	bool under_pressure; /* the first search has found nothing */
	uint64_t first_busy_ns; /* when it first gave up on a lock, or 0 */
	bool caches_left; /* some could not be taken back */
	int cause; /* what to report, if nothing is found */
	int answer; /* the daemon's last, or NOT_ASKED */
	uint64_t n_commits; /* the pool's, at its last promise of room */
	unsigned n_promises; /* since that count changed */
};

#define NOT_ASKED 1

static bool outwait(struct bp_stall *stall, const bp_pool *pool, bool met_lock)
{
	if (bp_refill_mode == BP_REFILL_PLAIN)
		return bp_stall_pause(stall, &pool->region, met_lock);
	bp_refill_mode = BP_REFILL_WAITER_MET_LOCK;
	return false;
}

/* However far a search may reach, it first tries the chunks that keep places free. */
static int take(const struct search *search, const struct bp_locked *locked, enum bp_reach reach)
{
	int r = -ENOMEM;

	if (search->first_reach < BP_REACH_LISTS)
		r = bp_arena_take(locked, search->size_class, search->first_reach, search->buffers,
				  search->n);
	if (r == -ENOMEM && reach != search->first_reach)
		r = bp_arena_take(locked, search->size_class, reach, search->buffers, search->n);
	return r;
}

static bool lock_arena(struct search *search, struct bp_locked *locked, uint32_t arena)
{
	const bool has_waited = search->first_busy_ns && !search->under_pressure &&
				bp_now_ns() - search->first_busy_ns >= FIRST_WAITS_NS;

	if (bp_arena_lock(locked, &search->pool->region, arena,
			  has_waited ? BP_WAIT_GLANCE : BP_WAIT_BRIEF) == 0)
		return true;
	search->met_busy = true;
	if (!search->first_busy_ns)
		search->first_busy_ns = bp_now_ns();
	return false;
}

/* How many buffers it took. */
static int try_arena(struct search *search, uint32_t arena, enum bp_reach reach)
{
	struct bp_locked locked;
	int r = -EUCLEAN;

	/* Damage that one try meets is repaired when the next one locks. */
	for (unsigned i = 0; i < 2 && r == -EUCLEAN; i++) {
		if (!lock_arena(search, &locked, arena))
			return 0;
		search->all_busy = false;
		r = take(search, &locked, reach);
		bp_arena_unlock(&locked);
	}
	if (r < 0 && r != -ENOMEM)
		search->cause = r;
	return BP_MAX(r, 0);
}

static uint32_t arena_at(const struct search *search, uint32_t offset)
{
	const uint32_t arena = search->home + offset, n_arenas = search->pool->region.n_arenas;

	return arena < n_arenas ? arena : arena - n_arenas;
}

static int try_all_arenas(struct search *search)
{
	int n = 0;

	search->met_busy = false;
	search->all_busy = true;
	for (uint32_t offset = 0; n == 0 && offset < search->pool->region.n_arenas; offset++)
		n = try_arena(search, arena_at(search, offset), BP_REACH_ALL);
	return n;
}

static int ask_for_room(const struct search *search, uint32_t *arena, enum bp_uplink_wait wait)
{
	bp_pool *pool = search->pool;
	const uint32_t n_pages = pool->region.classes.table[search->size_class].n_pages;

	if (pool->link)
		return bp_uplink_grow(pool->link, arena, n_pages, wait);

	bp_fork_block();
	const int r = bp_committer_grow(&pool->committer);
	bp_fork_unblock();
	return r;
}

/* Asks the daemon, and takes from where it has made room. */
static int try_daemon(struct search *search, uint32_t arena, enum bp_uplink_wait wait)
{
	const struct bp_region *region = &search->pool->region;
	const uint32_t wanted = arena;

	search->answer = ask_for_room(search, &arena, wait);
	if (search->answer < 0)
		return 0;

	const uint64_t n_commits = bp_load_relaxed(&region->header->counters.n_commits);
	search->n_promises = n_commits == search->n_commits ? search->n_promises + 1 : 0;
	search->n_commits = n_commits;
	return try_arena(search, arena < region->n_arenas ? arena : wanted, BP_REACH_ALL);
}

/*
 * Has the daemon commit the lowest address that the run fits, and takes from there. If the daemon
 * cannot, the search just goes on elsewhere.
 */
static int try_lowest(struct search *search, uint32_t arena)
{
	struct bp_region *region = &search->pool->region;
	const uint32_t n_pages = region->classes.table[search->size_class].n_pages;
	const bool is_small = search->first_reach == BP_REACH_GATHERED;
	struct bp_lowest lowest = bp_gather_lowest(region, arena, n_pages, is_small);

	/* The upper half is for huge buffers, and what is in the way below may only be cached. */
	if (!is_small && lowest.chunk >= region->n_chunks / 2 &&
	    bp_shortage_reclaim(region).n_freed > 0)
		lowest = bp_gather_lowest(region, arena, n_pages, is_small);
	if (lowest.chunk < region->n_chunks && !lowest.is_committed)
		ask_for_room(search, &lowest.arena, BP_UPLINK_QUICK);
	return try_arena(search, lowest.arena < region->n_arenas ? lowest.arena : arena,
			 search->first_reach);
}

/* Takes a small buffer from where the arena's others are, or from where they are to be next. */
static int try_gathering(struct search *search, uint32_t arena)
{
	const struct bp_region *region = &search->pool->region;
	const int n = region->n_chunks <= BP_MANY_PLACES
			      ? try_lowest(search, arena)
			      : try_arena(search, arena, BP_REACH_GATHERED);

	if (n > 0 || search->met_busy)
		return n;
	arena = bp_gather_choose(region, arena, region->classes.table[search->size_class].n_pages);
	return arena == BP_ANY_ARENA ? 0 : try_lowest(search, arena);
}

static int try_own_arena(struct search *search, uint32_t arena)
{
	int n = 0;

	search->met_busy = false;
	if (search->first_reach == BP_REACH_GATHERED)
		n = try_gathering(search, arena);
	else if (search->first_reach == BP_REACH_LOWEST)
		n = try_lowest(search, arena);
	if (n > 0)
		return n;

	/* The busy arena may have been another one. This one is not waited for twice. */
	search->met_busy = false;
	return try_arena(search, arena, BP_REACH_SPARE);
}

/* The first arena from home that is not stalled, and growth for it while the budget has room. */
static int try_near_home(struct search *search)
{
	const struct bp_region *region = &search->pool->region;
	uint32_t offset = 0;
	int n;

	do
		n = try_own_arena(search, arena_at(search, offset));
	while (search->met_busy && ++offset < region->n_arenas);

	for (unsigned i = 0; i < RACES_MAX && n == 0 && !search->met_busy; i++) {
		if (search->cause != -ENOMEM || search->answer < 0 ||
		    !bp_arena_may_grow(region, arena_at(search, offset)))
			break;
		n = try_daemon(search, arena_at(search, offset), BP_UPLINK_QUICK);
	}
	return n;
}

static int try_everywhere(struct search *search)
{
	search->cause = -ENOMEM;
	search->answer = NOT_ASKED;

	const int n = try_near_home(search);
	return n > 0 ? n : try_all_arenas(search);
}

/* Has the daemon allocate one buffer; see shm/manage/fallback.c. */
static int take_from_fallback(const struct search *search)
{
	bp_pool *pool = search->pool;
	const uint32_t bytes = pool->region.classes.table[search->size_class].bytes;
	uint64_t handle;

	const int r = bp_uplink_take(pool->link, bytes, &handle);
	if (r == -ENOTCONN)
		pool->caching.left_words = true; /* a late answer leaves its buffer cached */
	if (r < 0 || !bp_record_exists(&pool->region, bp_handle_index(handle)))
		return 0;
	search->buffers[0] =
		(struct bp_cached){ handle,
				    bp_index_data(&pool->region, bp_handle_index(handle), bytes) };
	return 1;
}

/* Does nothing unless every arena is locked. */
static int try_without_locks(struct search *search)
{
	const struct bp_memory_table *table = bp_memory_served(&search->pool->region);
	int n = 0;

	while (n == 0 && search->all_busy && search->pool->link && table) {
		if (atomic_load(&table->falling_back) ||
		    bp_now_ns() - search->first_busy_ns >= FALLBACK_AFTER_NS)
			return take_from_fallback(search);
		bp_pause_ns(FALLBACK_PAUSE_NS);
		n = try_everywhere(search);
	}
	return n;
}

/* The daemon found room, but a rival was faster. A busy arena's room is not lost yet. */
static bool lost_race(const struct search *search)
{
	return search->answer == 0 && search->cause == -ENOMEM && !search->met_busy &&
	       search->n_promises < EMPTY_PROMISES_MAX;
}

/* What the daemon could return to the kernel, to commit as much elsewhere. */
static uint64_t idle_bytes(const struct bp_region *region, uint32_t chunk)
{
	if (bp_chunk_arena(region, chunk) < region->n_arenas)
		return (uint64_t)bp_load_relaxed(&region->chunks[chunk].n_free_pages)
		       << region->page_shift;
	if (bp_word_state(bp_huge_word(region, chunk)) == BP_STATE_PENDING)
		return bp_chunk_committed(region, chunk);
	return 0;
}

/* Whether the daemon is likely to find room, and so is worth waiting for when it is silent. */
static bool daemon_has_room(const struct search *search)
{
	const struct bp_region *region = &search->pool->region;
	const int64_t wanted_bytes = (int64_t)region->classes.table[search->size_class].n_pages
				     << region->page_shift;
	int64_t bytes = bp_region_room(region);

	if (bp_region_may_grow(region))
		return true;
	/* A daemon of 0.1 deals in whole chunks. */
	if (!bp_memory_served(region))
		return false;
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		bytes += (int64_t)idle_bytes(region, chunk);
	return bytes >= wanted_bytes;
}

/* All that is left to try: every thread's cache, and then the daemon's last word. */
static int try_last_resorts(struct search *search)
{
	int n = 0;

	/* A request costs less than reading the whole pool, and leaves the others their caches. */
	if (search->answer == NOT_ASKED && daemon_has_room(search))
		n = try_daemon(search, search->home, BP_UPLINK_QUICK);
	if (n > 0 || lost_race(search))
		return n;

	const struct bp_reclaimed reclaimed = bp_shortage_reclaim(&search->pool->region);
	if (reclaimed.n_freed > 0)
		n = try_everywhere(search);

	/* Since the refusal, another thread's walk may have freed pages that the daemon can use. */
	if (search->answer == -ENOMEM && reclaimed.n_freed == 0 && daemon_has_room(search))
		search->answer = NOT_ASKED;

	/* Before it refuses, the daemon sweeps those who have just died. */
	if (n == 0 && search->answer == NOT_ASKED)
		n = try_daemon(search, search->home, BP_UPLINK_QUICK);
	if (n == 0 && search->answer == -ENOTCONN && bp_refill_mode == BP_REFILL_PLAIN &&
	    daemon_has_room(search))
		n = try_daemon(search, search->home, BP_UPLINK_PATIENT);

	/* The sweep, or another thread's walk, may have freed memory in any arena. */
	if (n == 0)
		n = try_all_arenas(search);
	search->caches_left = reclaimed.incomplete;
	return n;
}

void bp_refill_count_failure(bp_pool *pool)
{
	bp_add_relaxed(&pool->region.header->counters.n_failures, 1);
}

static int fail(bp_pool *pool, int cause)
{
	if (bp_refill_mode == BP_REFILL_PLAIN || (cause != -ENOMEM && cause != -ENOTCONN))
		bp_refill_count_failure(pool);
	return cause;
}

static int cause_of_failure(const struct search *search)
{
	if (search->cause == -ENOSPC && !(search->pool->region.identity.flags & BP_REGION_FILE))
		return -ENOMEM;
	if (search->cause != -ENOMEM || search->answer >= 0)
		return search->cause;
	return search->answer != -ENOTCONN || daemon_has_room(search) ? search->answer : -ENOMEM;
}

/* A locked arena is waited for. It says nothing of how full the pool is, so nothing is shed. */
static bool may_go_on(const struct search *search, struct bp_stall *stall, unsigned *n_sheds)
{
	struct bp_region *region = &search->pool->region;

	if (search->met_busy || search->caches_left)
		return outwait(stall, search->pool, search->met_busy);
	return cause_of_failure(search) == -ENOMEM &&
	       bp_shed(region, region->classes.table[search->size_class].bytes, n_sheds);
}

static bp_noinline int take_under_pressure(struct search *search)
{
	struct bp_stall stall = { 0 };
	unsigned n_sheds = 0;
	int n = 0;

	search->n = 1;
	search->under_pressure = true;
	while (n == 0) {
		n = try_without_locks(search);
		if (n == 0 && !lost_race(search))
			n = try_last_resorts(search);
		if (n > 0)
			break;
		if (search->answer == -EREMCHG)
			return fail(search->pool, -EREMCHG);
		if (!lost_race(search) && !may_go_on(search, &stall, &n_sheds))
			return fail(search->pool, cause_of_failure(search));
		n = try_everywhere(search);
	}
	return n;
}

/* Fills this process's page tables for a chunk, once for each change of its memory. */
static void prefault(bp_pool *pool, uint64_t handle)
{
	const struct bp_region *region = &pool->region;
	const uint32_t number = bp_index_place(region, bp_handle_index(handle)).chunk;
	const struct bp_memory_table *table = bp_memory_table(region);
	const uint32_t version = bp_load_relaxed(&region->chunks[number].epoch) +
				 (table ? bp_load_relaxed(&table->chunks[number].n_recommits) : 0);
	uint8_t *data = bp_chunk_data(region, number);

	if (atomic_exchange(&pool->faulted_epochs[number], version) == version)
		return;
	if (bp_chunk_owner(region, number) == BP_CHUNK_HUGE) {
		madvise(data, bp_load_relaxed(&region->chunks[number].bytes), MADV_POPULATE_WRITE);
		return;
	}
	for (uint32_t start = 0, end; bp_chunk_next_committed(region, number, &start, &end);
	     start = end)
		madvise(data + ((size_t)start << region->page_shift),
			(size_t)(end - start) << region->page_shift, MADV_POPULATE_WRITE);
}

static void apply_gathering(struct search *search)
{
	const struct bp_region *region = &search->pool->region;
	const bool is_small =
		bp_size_is_small(region, region->classes.table[search->size_class].bytes);

	if (!is_small)
		bp_region_set_mixed(region);
	if (!bp_region_is_mixed(region))
		return;
	search->home = bp_gather_arena(region, search->home);
	if (is_small)
		search->first_reach = BP_REACH_GATHERED;
	else if (region->n_chunks <= BP_FEW_PLACES)
		search->first_reach = BP_REACH_LOWEST;
}

int bp_refill(bp_pool *pool, uint32_t home, unsigned size_class, struct bp_cached *buffers,
	      unsigned n)
{
	struct search search = {
		.pool = pool,
		.home = home,
		.size_class = size_class,
		.buffers = buffers,
		.n = n,
		.first_reach = BP_REACH_LISTS,
	};

	apply_gathering(&search);

	int r = try_everywhere(&search);
	if (bp_unlikely(r == 0))
		r = take_under_pressure(&search);
	if (r > 0 && bp_unlikely(pool->faulted_epochs))
		prefault(pool, buffers[0].handle);
	return r;
}

static int ask_for_huge(bp_pool *pool, uint64_t size, bool may_reuse, uint64_t *handle)
{
	if (pool->link)
		return bp_uplink_huge(pool->link, size, may_reuse, handle);

	bp_fork_block();
	const int r = bp_committer_huge(&pool->committer, size, bp_token_slot(pool->region.token),
					handle);
	bp_fork_unblock();
	return r;
}

int bp_refill_huge(bp_pool *pool, uint64_t size, uint64_t *handle)
{
	struct bp_stall stall = { 0 };
	unsigned n_sheds = 0;
	bool hopeful = true, met_lock = false;

	bp_region_set_mixed(&pool->region);
	for (unsigned n_rounds = 0; n_rounds < HUGE_ROUNDS_MAX;) {
		const bool reused = bp_huge_reuse(&pool->region, size, handle);
		const bool may_reuse = n_rounds < RACES_MAX && bp_memory_served(&pool->region);
		const int r = reused ? 0 : ask_for_huge(pool, size, may_reuse, handle);

		/* The claim fails if this thread was so slow that the grant was taken back. */
		if (reused || (r == 0 && bp_buffer_claim(&pool->region, *handle))) {
			if (pool->faulted_epochs)
				prefault(pool, *handle);
			return 0;
		}
		if (r == 0 || r == -EAGAIN) {
			n_rounds++;
			continue;
		}
		if (r != -ENOMEM && r != -ENOSPC)
			return fail(pool, r);

		/*
		 * While another thread allocates and releases, every reclaim frees a little, which
		 * may never be enough. So after several rounds the backlogs are dropped anyway.
		 */
		if ((!hopeful || n_rounds >= RACES_MAX) && r == -ENOMEM && !met_lock &&
		    bp_shed(&pool->region, size, &n_sheds))
			n_rounds = 0;
		else if (!hopeful)
			return fail(pool, r);

		const struct bp_reclaimed reclaimed = bp_shortage_reclaim(&pool->region);
		const bool stalled = reclaimed.incomplete && outwait(&stall, pool, false);
		met_lock = reclaimed.incomplete;
		hopeful = stalled || reclaimed.n_freed > 0;
		n_rounds += !stalled;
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
