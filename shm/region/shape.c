#include "shm/region/shape.h"

#include "util/util.h"

void bp_shape_init(struct bp_shape *shape)
{
	*shape = (struct bp_shape){
		.budget_bytes = BP_DEFAULT_BUDGET_BYTES,
		.page_bytes = BP_DEFAULT_PAGE_BYTES,
		.max_order = BP_DEFAULT_MAX_ORDER,
		.policy = BP_POLICY_BUDDY,
	};
	bp_shape_choose_arenas(shape);
}

uint32_t bp_shape_default_arenas(const struct bp_shape *shape, uint32_t n_cpus)
{
	const uint64_t n_chunks =
		shape->budget_bytes / BP_MAX(shape->page_bytes, 1) >> BP_MIN(shape->max_order, 63);
	/* Netty's rule: three chunks for each arena must fit into half of the memory. */
	const uint64_t n_affordable = n_chunks / 6;
	/*
	 * Use at least two arenas if the budget allows. With one, a process that is stopped while
	 * it holds the arena's lock would stall all others.
	 */
	const uint64_t n_least = n_chunks >= 4 ? 2 : 1;
	const uint64_t n_useful = BP_MIN(2 * (uint64_t)n_cpus, BP_ARENAS_MAX);

	return (uint32_t)BP_MAX(BP_MIN(n_useful, n_affordable), n_least);
}

void bp_shape_choose_arenas(struct bp_shape *shape)
{
	const long n_cpus = sysconf(_SC_NPROCESSORS_ONLN);

	shape->n_arenas = bp_shape_default_arenas(shape, (uint32_t)BP_MAX(n_cpus, 1));
}

const char *bp_shape_fault(const struct bp_shape *shape)
{
	const uint32_t page_bytes = shape->page_bytes;

	/* Above 512K, a page would have more 16-byte slots than 16 bits can count. */
	if (page_bytes < 4096 || page_bytes > 512 * BP_KIB || (page_bytes & (page_bytes - 1)))
		return "the page size must be a power of two from 4K to 512K";
	if (shape->max_order > 14)
		return "the max order must be from 0 to 14";

	const uint64_t chunk_bytes = (uint64_t)page_bytes << shape->max_order;
	if (chunk_bytes > BP_GIB)
		return "a chunk (page size << max order) must not exceed 1G";
	if (shape->budget_bytes < chunk_bytes)
		return "the size must hold one chunk (page size << max order, 16M by default): "
		       "raise the size or lower the max order";
	if (shape->budget_bytes > 1024 * BP_GIB)
		return "the size must not exceed 1T";
	if (shape->budget_bytes / chunk_bytes > 65536)
		return "the size must not exceed 65536 chunks: lower it or raise the max order";
	if (shape->n_arenas < 1 || shape->n_arenas > BP_ARENAS_MAX)
		return "the number of arenas must be from 1 to 256";
	if (shape->policy != BP_POLICY_BUDDY && shape->policy != BP_POLICY_PACKED)
		return "the policy must be buddy or packed";
	return NULL;
}
