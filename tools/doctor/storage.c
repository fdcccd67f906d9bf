#include "tools/doctor/storage.h"

#include <string.h>
#include <sys/statvfs.h>

#include "client/core/pool.h"
#include "shm/region/memory-table.h"
#include "tools/doctor/report.h"

/* A file system counts as nearly full when this part of it is free, or less. */
#define LOW_PERCENT 10U
/* What the tables add to the buffers' bytes, for buffers of 1 KiB and more. */
#define METADATA_PERCENT 10U

static void keep_first(void *first, const char *fault)
{
	if (!*(char *)first)
		snprintf(first, BP_TEXT_BYTES, "%s", fault);
}

bool bp_doctor_check_damage(bp_pool *pool)
{
	char first[BP_TEXT_BYTES] = "";
	const int n_faults = bp_audit_within(&pool->region, BP_AUDIT_CONTENTS, keep_first, first);
	const uint64_t n_reports = bp_load_relaxed(&pool->region.header->counters.n_damages);

	if (n_faults < 0)
		return bp_doctor_say(BP_VERDICT_WARN, "metadata", "not audited: %s",
				     strerror(-n_faults));
	if (n_faults == 0 && n_reports == 0)
		return bp_doctor_say(BP_VERDICT_OK, "metadata", "names and messages are sound");
	if (n_faults > 0)
		bp_doctor_say(BP_VERDICT_FAIL, "metadata", "the pool is damaged: %s%s", first,
			      n_faults > 1 ? "; bufpool check lists more" : "");
	else
		bp_doctor_say(BP_VERDICT_WARN, "metadata",
			      "damage was met %" PRIu64
			      " time%s, and may have cost names or messages",
			      BP_COUNTED(n_reports));
	bp_doctor_advise(
		"save what is sound with bufpool export, stop the pool, remove its backing "
		"file if it has one, and import into a new pool");
	return n_faults == 0;
}

void bp_doctor_check_disk(bp_pool *pool)
{
	struct bp_stats stats;
	struct statvfs disk;
	int fd;

	if (!(pool->region.identity.flags & BP_REGION_FILE) || bp_pool_lease_fd(pool, &fd) < 0 ||
	    fstatvfs(fd, &disk) < 0 || bp_get_stats(pool, &stats, sizeof(stats)) < 0)
		return;

	const uint64_t free_bytes = disk.f_bavail * disk.f_frsize;
	const uint64_t total_bytes = disk.f_blocks * disk.f_frsize;
	const uint64_t growth_bytes =
		stats.size_bytes - BP_MIN(stats.committed_bytes, stats.size_bytes);
	const uint64_t needed_bytes = growth_bytes + growth_bytes * METADATA_PERCENT / 100;
	const char *available = BP_TEXT_SIZE(free_bytes), *total = BP_TEXT_SIZE(total_bytes);

	if (total_bytes == 0) {
		bp_doctor_say(BP_VERDICT_OK, "disk", "the backing file system states no limit");
	} else if (free_bytes <= total_bytes / 100 * LOW_PERCENT) {
		bp_doctor_say(BP_VERDICT_WARN, "disk",
			      "the backing file system is %s: %s of %s is free",
			      free_bytes > 0 ? "nearly full" : "full", available, total);
		bp_doctor_advise("free some room there; without it the pool can be read, but "
				 "cannot grow");
	} else if (free_bytes < needed_bytes) {
		bp_doctor_say(BP_VERDICT_WARN, "disk",
			      "the backing file system will be full before the pool is: %s is "
			      "free, and the pool may need %s more",
			      available, BP_TEXT_SIZE(needed_bytes));
		bp_doctor_advise("free some room there, enlarge it, or lower size");
	} else {
		bp_doctor_say(BP_VERDICT_OK, "disk", "%s of %s is free on the backing file system",
			      available, total);
	}
}

bool bp_doctor_check_punching(bp_pool *pool)
{
	const struct bp_region *region = &pool->region;
	const struct bp_memory_table *table = bp_memory_served(region);

	if (!table || !atomic_load(&table->cannot_punch))
		return true;
	bp_doctor_say(BP_VERDICT_WARN, "holes",
		      "they cannot be punched here, so the pool gives no memory back");
	bp_doctor_advise(
		"leave room for it to keep %s and its tables, or run the daemon on a kernel "
		"and a file system that have FALLOC_FL_PUNCH_HOLE",
		BP_TEXT_SIZE(bp_kept_bytes_max(region, bp_region_budget(region))));
	return false;
}
