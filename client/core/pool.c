/* Opening and closing a connection, and the calls about a pool as a whole. */
#include "client/core/pool.h"

#include <string.h>

#include "client/alloc/cache.h"
#include "client/alloc/refill.h"
#include "client/checker/checker.h"
#include "client/core/child.h"
#include "client/core/emptiness.h"
#include "client/core/lease-holder.h"
#include "client/core/pools.h"
#include "client/core/tracker.h"
#include "client/uplink/uplink.h"
#include "shm/alloc/reclaim.h"
#include "shm/cache/counts.h"
#include "shm/manage/private.h"
#include "shm/region/lease.h"
#include "shm/region/memory-table.h"
#include "shm/share/walk.h"
#include "util/sized.h"

static bool is_alive(struct bp_region *region, uint32_t token)
{
	const bp_pool *pool = BP_CONTAINER_OF(region, bp_pool, region);
	int fd;

	return bp_uplink_lease_fd(pool->link, &fd) < 0 || bp_lease_held(fd, token) != 0;
}

static bp_pool *pool_new(void)
{
	bp_pool *pool = calloc(1, sizeof(*pool));

	if (pool)
		pthread_mutex_init(&pool->opens.mutex, NULL);
	return pool;
}

static int finish_opening(bp_pool *pool, int r, bp_pool **poolp)
{
	if (r < 0)
		bp_close(pool);
	else
		*poolp = pool;
	return r;
}

static int attach(bp_pool *pool, const char *socket_path, bool observer)
{
	/* Registered before it has descriptors, so that a fork at any moment closes them. */
	int r = bp_uplink_new(socket_path, &pool->link);
	if (r == 0 && observer)
		bp_uplink_observe(pool->link);
	if (r == 0)
		r = bp_pools_add(pool);
	if (r == 0)
		r = pool->lender ? bp_child_attach(pool)
				 : bp_uplink_attach(pool->link, &pool->region);
	if (r == 0 && !pool->lender)
		r = bp_lease_holder_start(pool);
	if (r < 0)
		return r;

	pool->region.is_alive = is_alive;
	bp_emptiness_declare(pool);
	if (pool->region.identity.flags & BP_REGION_PREFAULT) {
		pool->faulted_epochs = calloc(pool->region.n_chunks, sizeof(*pool->faulted_epochs));
		if (!pool->faulted_epochs)
			return -ENOMEM;
	}
	r = bp_tracker_start(pool);

	/* A checker would take the lender's buffers, at the same addresses, for released ones. */
	return r < 0 || pool->lender ? r : bp_checker_start(pool);
}

static int connect_to(const char *socket_path, bp_pool **poolp, bool observer)
{
	BP_NO_CANCEL();

	if (!poolp)
		return -EINVAL;
	if (!socket_path) {
		socket_path = secure_getenv("BUFPOOL_SOCKET");
		if (!socket_path || !socket_path[0])
			socket_path = BP_DEFAULT_SOCKET;
	}

	bp_pool *pool = pool_new();
	return pool ? finish_opening(pool, attach(pool, socket_path, observer), poolp) : -ENOMEM;
}

int bp_connect(const char *socket_path, bp_pool **poolp)
{
	return connect_to(socket_path, poolp, false);
}

int bp_connect_observer(const char *socket_path, bp_pool **poolp)
{
	return connect_to(socket_path, poolp, true);
}

int bp_connect_child(bp_pool *pool, bp_pool **childp)
{
	BP_NO_CANCEL();
	const int r = bp_pool_check(pool);

	if (r < 0)
		return r;
	if (!childp || !pool->link || pool->lender)
		return -EINVAL;

	bp_pool *child = pool_new();
	if (!child)
		return -ENOMEM;
	child->lender = pool;
	child->forker = pthread_self();
	return finish_opening(child, attach(child, bp_uplink_path(pool->link), false), childp);
}

int bp_pool_new_private(uint64_t budget_bytes, bp_pool **poolp)
{
	BP_NO_CANCEL();
	struct bp_shape shape;
	bp_pool *pool = pool_new();

	if (!pool)
		return -ENOMEM;
	bp_shape_init(&shape);
	shape.budget_bytes = budget_bytes;
	bp_shape_choose_arenas(&shape);

	int r = bp_private_init(&pool->region, &pool->committer, &shape);
	if (r == 0)
		r = bp_pools_add(pool);
	return finish_opening(pool, r < 0 ? r : bp_checker_start(pool), poolp);
}

/* False when there is none left to stop. */
static bool stop_attachment(bp_pool *pool)
{
	void (*stop)(struct bp_attachment *) = NULL;
	struct bp_attachment *each;

	bp_fork_block();
	for (each = pool->attachments; each && !each->stop; each = each->next)
		;
	if (each) {
		stop = each->stop;
		each->stop = NULL;
	}
	bp_fork_unblock();
	if (stop)
		stop(each);
	return stop != NULL;
}

/* Closing is dying: the lease ends, and the daemon sweeps whatever still carries its slot. */
void bp_close(bp_pool *pool)
{
	BP_NO_CANCEL();

	if (!pool)
		return;
	while (stop_attachment(pool))
		;

	bp_fork_block();
	while (pool->attachments)
		pool->attachments->close(pool->attachments);
	bp_emptiness_restore_locked(pool);
	bp_checker_stop(pool);
	bp_pools_end_loans_locked(pool);
	if (!pool->inherited && !pool->lender)
		bp_region_unmap(&pool->region);
	if (pool->link)
		bp_uplink_end_lease_locked(pool->link);
	bp_fork_unblock();

	/* Still listed: a child that kept the socket would keep the daemon from seeing it close. */
	bp_uplink_leave(pool->link);
	bp_pools_remove(pool);
	free(pool->link);
	bp_caches_free(pool);
	free(pool->tracker);
	free((void *)pool->faulted_epochs);
	free(pool);
}

int bp_get_stats(bp_pool *pool, struct bp_stats *stats, size_t stats_size)
{
	const int r = bp_pool_check_to_read(pool);
	struct bp_totals totals;
	struct bp_turnovers turnovers;

	if (r < 0)
		return r;
	bp_walk_totals(&pool->region, &totals);
	bp_counts_read(&pool->region, &turnovers);

	const struct bp_stats all = {
		.size_bytes = bp_region_budget(&pool->region),
		.chunk_bytes = bp_chunk_bytes(&pool->region),
		.page_bytes = pool->region.identity.shape.page_bytes,
		.committed_bytes = totals.committed_bytes,
		.live_buffers = totals.live_buffers,
		.live_bytes = totals.live_bytes,
		.cached_bytes = totals.cached_bytes,
		.free_bytes = totals.committed_bytes - totals.live_bytes - totals.cached_bytes,
		.allocations = turnovers.total.n_allocations,
		.releases = turnovers.total.n_releases,
	};

	/* A size that ends inside the two counts is a 0.1 program's, which expects zeros there. */
	const size_t counts_start = offsetof(struct bp_stats, allocations);
	const size_t counts_end = offsetof(struct bp_stats, releases) + sizeof(all.releases);
	return bp_sized_write(stats, stats_size, &all,
			      stats_size < counts_end ? counts_start : sizeof(all));
}

int bp_trim(bp_pool *pool)
{
	const int r = bp_pool_check(pool);

	if (r < 0)
		return r;
	bp_reclaim(&pool->region, BP_WAIT_BRIEF);
	if (pool->link)
		return bp_uplink_trim(pool->link);
	bp_refill_decommit(pool, 0);
	return 0;
}

int bp_pool_settle(bp_pool *pool)
{
	const int r = bp_pool_check_to_read(pool);

	return r < 0 || !pool->link ? r : bp_uplink_settle(pool->link);
}

int bp_pool_usable(const bp_pool *pool)
{
	return bp_pool_check(pool);
}

void bp_pool_count_pinned(bp_pool *pool, int64_t bytes)
{
	struct bp_region *region = &pool->region;

	if (!pool->inherited)
		bp_add_relaxed(&region->clients[bp_token_slot(region->token)].pinned_bytes,
			       (uint64_t)bytes);
}

int bp_pool_lease_fd(bp_pool *pool, int *fd)
{
	const int r = bp_pool_check_to_read(pool);

	if (r < 0)
		return r;
	return pool->link ? bp_uplink_lease_fd(pool->link, fd) : -EOPNOTSUPP;
}

void bp_pool_get_span(const bp_pool *pool, struct bp_pool_span *span)
{
	*span = (struct bp_pool_span){
		.data = pool->region.data,
		.n_chunks = pool->region.n_chunks,
		.chunk_shift = pool->region.chunk_shift,
		.on_disk = pool->region.identity.flags & BP_REGION_ON_DISK,
	};
}

uint32_t bp_pool_chunk_epoch(const bp_pool *pool, uint32_t number, uint64_t *bytes)
{
	const struct bp_chunk *chunk = &pool->region.chunks[number];
	const uint32_t owner = atomic_load(&chunk->owner);
	const uint64_t from_here = bp_load_relaxed(&chunk->bytes);
	const bool committed = owner != BP_CHUNK_VACANT && owner != BP_CHUNK_CHANGING;

	if (bytes)
		*bytes = committed ? BP_MIN(from_here, bp_chunk_bytes(&pool->region)) : 0;

	/* Not relaxed: span.c reads the map of holes next, and must not get an older one. */
	return committed ? atomic_load(&chunk->epoch) : 0;
}

uint32_t bp_pool_return_count(const bp_pool *pool)
{
	return (uint32_t)atomic_load(&pool->region.header->counters.n_returns);
}
