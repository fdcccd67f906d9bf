#include "tools/inspect/footprint.h"

#include <sys/stat.h>

#include "shm/region/clients.h"

#define BLOCK_BYTES 512U

static uint64_t file_bytes(bp_pool *pool)
{
	struct stat status;
	int fd;

	if (bp_pool_lease_fd(pool, &fd) < 0 || fstat(fd, &status) < 0)
		return 0;
	return (uint64_t)status.st_blocks * BLOCK_BYTES;
}

struct bp_footprint bp_footprint_take(bp_pool *pool, uint64_t committed_bytes)
{
	const struct bp_region *region = &pool->region;
	const unsigned end = bp_client_slots_end(region);
	struct bp_footprint footprint = { .resident_bytes = file_bytes(pool),
					  .thp = bp_region_thp(region) };

	/* Reserved huge pages are in a second file, which holds exactly what is committed. */
	if (region->identity.flags & BP_REGION_HUGE_PAGES)
		footprint.resident_bytes += committed_bytes;

	/* A buffer counts as committed from the start of its commit, and until its return has
	 * ended. */
	footprint.metadata_bytes =
		footprint.resident_bytes - BP_MIN(committed_bytes, footprint.resident_bytes);

	for (unsigned slot = BP_FIRST_CLIENT_SLOT; slot < end; slot++)
		if (atomic_load(&region->clients[slot].token))
			footprint.pinned_bytes +=
				bp_load_relaxed(&region->clients[slot].pinned_bytes);
	return footprint;
}
