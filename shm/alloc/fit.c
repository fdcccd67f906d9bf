#include "shm/alloc/fit.h"

#include "util/tsan.h"
#include "util/util.h"

#define USED UINT64_C(0)
#define FREE (~UINT64_C(0))

/* The first page in [page, end) whose state is `wanted` (USED or FREE), else `end`. */
static uint32_t find(const uint64_t *map, uint32_t page, uint32_t end, uint64_t wanted)
{
	while (page < end) {
		const uint64_t rest = (map[page / 64] ^ wanted) >> (page % 64);

		if (rest) {
			page += (uint32_t)__builtin_ctzll(rest);
			break;
		}
		page = (page | 63) + 1;
	}
	return BP_MIN(page, end);
}

/* Where the free range that ends just before `page` starts. */
static uint32_t free_from(const uint64_t *map, uint32_t page)
{
	while (page > 0) {
		const uint32_t last = page - 1;
		const uint64_t rest = map[last / 64] << (63 - last % 64);

		if (rest)
			return page - (uint32_t)__builtin_clzll(rest);
		page = last & ~63U;
	}
	return 0;
}

static void mark(uint64_t *map, uint32_t page, uint32_t n_pages, uint64_t as)
{
	while (n_pages > 0) {
		const uint32_t n = BP_MIN(n_pages, 64 - page % 64);
		const uint64_t mask = FREE >> (64 - n) << (page % 64);

		map[page / 64] = (map[page / 64] & ~mask) | (mask & ~as);
		page += n;
		n_pages -= n;
	}
}

void bp_fit_reset(uint64_t *map, uint32_t n_total)
{
	bp_table_fill(map, 0, bp_align_up(n_total, 64) / 8);
}

int32_t bp_fit_take(uint64_t *map, uint32_t n_total, uint32_t n_pages, uint32_t *n_runs,
		    uint32_t *longest)
{
	uint32_t end;

	for (uint32_t page = find(map, 0, n_total, FREE); page < n_total;
	     page = find(map, end + 1, n_total, FREE)) {
		end = find(map, page, n_total, USED);
		if (end - page < n_pages)
			continue;
		*n_runs = BP_MIN(*n_runs, (end - page) / n_pages);
		mark(map, page, n_pages * *n_runs, USED);
		if (end - page >= *longest)
			*longest = bp_fit_longest(map, n_total);
		return (int32_t)page;
	}
	return -1;
}

bool bp_fit_reserve(uint64_t *map, uint32_t n_total, uint32_t page, uint32_t n_pages)
{
	if (find(map, page, n_total, USED) < page + n_pages)
		return false;
	mark(map, page, n_pages, USED);
	return true;
}

uint32_t bp_fit_give(uint64_t *map, uint32_t n_total, uint32_t page, uint32_t n_pages)
{
	mark(map, page, n_pages, FREE);
	return find(map, page + n_pages, n_total, USED) - free_from(map, page);
}

uint32_t bp_fit_longest(const uint64_t *map, uint32_t n_total)
{
	uint32_t longest = 0, end;

	for (uint32_t page = find(map, 0, n_total, FREE); page + longest < n_total;
	     page = find(map, end + 1, n_total, FREE)) {
		end = find(map, page, n_total, USED);
		longest = BP_MAX(longest, end - page);
	}
	return longest;
}
