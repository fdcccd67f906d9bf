/* The calls that count: a buffer's references, and a pool's allocations by class and by arena. */
#include "shm/cache/counts.h"

#include "client/core/pool.h"
#include "util/sized.h"

int bp_ref_count(bp_pool *pool, bp_handle handle, uint64_t *count)
{
	const int r = count ? bp_pool_check(pool) : -EINVAL;

	return r < 0 ? r : bp_ref_count_all(&pool->region, handle, count);
}

static int read_turnovers(bp_pool *pool, struct bp_turnovers *turnovers)
{
	const int r = bp_pool_check_to_read(pool);

	if (r < 0)
		return r;
	if (!bp_cache_table(&pool->region))
		return -EOPNOTSUPP;
	bp_counts_read(&pool->region, turnovers);
	return 0;
}

int bp_get_class_stats(bp_pool *pool, unsigned number, struct bp_class_stats *stats,
		       size_t stats_size)
{
	struct bp_turnovers turnovers;
	const int r = read_turnovers(pool, &turnovers);

	if (r < 0)
		return r;

	/* Inside, classes count from 1, and that of the huge buffers stands apart. */
	const struct bp_classes *classes = &pool->region.classes;
	if (number >= classes->n)
		return -ENOENT;

	const unsigned size_class = number + 1 < classes->n ? number + 1 : BP_CLASS_HUGE;
	const struct bp_class_stats all = {
		.capacity_bytes = classes->table[size_class].bytes,
		.allocations = turnovers.classes[size_class].n_allocations,
		.releases = turnovers.classes[size_class].n_releases,
	};
	return bp_sized_write(stats, stats_size, &all, sizeof(all));
}

int bp_get_arena_stats(bp_pool *pool, unsigned number, struct bp_arena_stats *stats,
		       size_t stats_size)
{
	struct bp_turnovers turnovers;
	const int r = read_turnovers(pool, &turnovers);

	if (r < 0)
		return r;
	if (number >= pool->region.n_arenas)
		return -ENOENT;

	const struct bp_arena_stats all = {
		.allocations = turnovers.arenas[number].n_allocations,
		.releases = turnovers.arenas[number].n_releases,
	};
	return bp_sized_write(stats, stats_size, &all, sizeof(all));
}
