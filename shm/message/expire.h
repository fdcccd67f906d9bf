/* The daemon's side of the protocols in timer.h. */
#pragma once

#include "shm/message/timer.h"

/*
 * Reports an overdue job of this client on this channel. `error` is 0 if the job has been taken
 * away, and otherwise says why not.
 */
typedef void bp_expiry_fn(struct bp_region *region, const struct bp_destination *channel,
			  unsigned client_slot, int error);

/*
 * Acts on every timer that is due. Returns the Unix time at which it must be called again, or
 * UINT64_MAX. `report` may be NULL.
 */
uint64_t bp_timers_run(struct bp_region *region, bp_expiry_fn *report);

/* Whether bp_timers_run() is needed before the time that it last returned. */
static inline bool bp_timers_are_wanted(const struct bp_region *region, uint64_t returned_ms)
{
	const struct bp_job_tables *tables = bp_job_tables(region);

	return atomic_load(&tables->wanted_ms) ||
	       atomic_load(&tables->next_check_ms) != returned_ms;
}

/*
 * For a sweep, after its walk and before it closes endpoints: takes over the timers of the clients
 * in `dead`, a bitmap of slots.
 */
void bp_timers_sweep(struct bp_region *region, const uint64_t *dead);
