#include "shm/alloc/shortage.h"

#include "shm/region/doorbell.h"

/* Above the doorbell's 32 bits, these tell a reading from a mark, and both from 0. */
#define READING (UINT64_C(1) << 62)
#define MARK (UINT64_C(1) << 63)

struct bp_reclaimed bp_shortage_reclaim(struct bp_region *region)
{
	struct bp_header *header = region->header;

	bp_doorbell_arm(region);

	const uint64_t reading = READING | atomic_load(&header->doorbell);
	if (atomic_load(&header->reclaimed_at) == reading)
		return (struct bp_reclaimed){ 0 };

	const uint64_t mark = MARK | bp_now_ns() * BP_CLIENT_SLOTS | bp_token_slot(region->token);
	atomic_store(&header->reclaimed_at, mark);

	const struct bp_reclaimed reclaimed = bp_reclaim(region, BP_WAIT_BRIEF);
	BP_KILL_POINT("shortage.reclaimed");
	if (!reclaimed.incomplete)
		bp_cas(&header->reclaimed_at, mark, reading);
	return reclaimed;
}
