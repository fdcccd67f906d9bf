/*
 * When the oldest waiter for room holds smaller requests back.
 *
 * Holding them back helps only if it is their buffers that keep the waiter out. If others are in
 * its way, it would stall them for nothing, and perhaps the very thread that is to release those.
 * So the waiter alternates between two phases:
 *
 *   Watching.   It lists the live buffers, and lets smaller requests pass for as long as those
 *               on the list that are still live would by themselves keep it out. So it does
 *               if buffers that are larger than any of those requests would.
 *   Gathering.  Enough of them have gone, so what keeps it out now was allocated since. It holds
 *               everyone back while the live bytes keep falling. If they stop falling for twice
 *               the longest pause between releases that it saw while watching, it watches again.
 */
#pragma once

#include "shm/alloc/waiters.h"
#include "shm/share/obstacles.h"

/* It starts as zeros. Times are on CLOCK_MONOTONIC. */
struct bp_precedence {
	uint64_t first_failure_ns;
	bool listed; /* the obstacles have been listed for this phase of watching */
	bool gathering;
	struct bp_obstacles obstacles;
	uint64_t progress_ns; /* when an obstacle last went, or the live bytes last fell */
	uint64_t longest_pause_ns; /* between such times, while watching */
	uint64_t fewest_live_bytes; /* while gathering */
	uint64_t phase_start_ns;
	uint64_t least_watch_ns; /* doubles with each gathering that was in vain */
};

/* The oldest waiter has found no room for `size` bytes: how it is to treat the others now. */
enum bp_waiter_stance bp_precedence_choose(struct bp_precedence *precedence,
					   const struct bp_region *region, uint64_t size);

void bp_precedence_fini(struct bp_precedence *precedence);
