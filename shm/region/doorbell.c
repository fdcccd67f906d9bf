#include "shm/region/doorbell.h"

void bp_doorbell_disarm(struct bp_region *region)
{
	struct bp_header *header = region->header;
	const int clear_flag = FUTEX_OP(FUTEX_OP_SET, 0, FUTEX_OP_CMP_NE, 0);

	atomic_fetch_add(&header->doorbell, 1);
	BP_KILL_POINT("doorbell.disarming");
	if (syscall(SYS_futex, &header->doorbell, FUTEX_WAKE_OP, INT_MAX, (long)INT_MAX,
		    &header->asleep, clear_flag) >= 0)
		return;

	/* An emulator or a sandbox may lack FUTEX_WAKE_OP. */
	atomic_store(&header->asleep, 0);
	bp_doorbell_ring(region);
}
