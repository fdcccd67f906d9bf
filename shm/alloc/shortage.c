#include "shm/alloc/shortage.h"

#include "shm/region/doorbell.h"

/* Tells a stored reading of 0 from none. */
#define READING_VALID (UINT64_C(1) << 32)

struct bp_reclaimed bp_shortage_reclaim(struct bp_region *region)
{
	struct bp_header *header = region->header;

	bp_doorbell_arm(region);

	const uint64_t reading = READING_VALID | atomic_load(&header->doorbell);
	if (atomic_load(&header->reclaimed_at) == reading)
		return (struct bp_reclaimed){ 0 };

	const struct bp_reclaimed reclaimed = bp_reclaim(region, BP_WAIT_BRIEF);
	BP_KILL_POINT("shortage.reclaimed");
	if (!reclaimed.incomplete)
		atomic_store(&header->reclaimed_at, reading);
	return reclaimed;
}
