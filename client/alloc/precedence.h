/*
 * When the oldest waiter for room holds smaller requests back.
 *
 * Holding them back helps only if it is their buffers that keep the waiter out. If other buffers
 * are in its way, it would stall the smaller requests for nothing, and perhaps stall the very
 * thread that is about to release those buffers. So the waiter alternates between two phases:
 *
 *   Watching.   The waiter lists the live buffers. It lets smaller requests pass for as long as
 *               the listed buffers that are still live would by themselves keep it out. It also
 *               lets them pass if buffers larger than any of those requests would keep it out.
 *   Gathering.  Enough listed buffers have gone, so what keeps the waiter out now was allocated
 *               since. It holds everyone back while the live bytes keep falling. If they stop
 *               falling for twice the longest pause between releases that it saw while watching,
 *               it goes back to watching.
 */
#pragma once

#include "shm/alloc/waiters.h"
#include "shm/share/obstacles.h"

/* It starts as zeros. Times are on CLOCK_MONOTONIC. */
struct bp_precedence {
	uint64_t first_failure_ns;
	bool listed; /* `obstacles` has the buffers that were live when this watching began */
	bool gathering;
	struct bp_obstacles obstacles;
	uint64_t progress_ns; /* when a listed buffer was last freed, or the live bytes last fell */
	/* The longest gap between releases of listed buffers, while watching. */
	uint64_t longest_pause_ns;
	uint64_t fewest_live_bytes; /* the lowest count seen in this gathering */
	uint64_t phase_start_ns;
	/* The shortest watching phase; doubles after each failed gathering. */
	uint64_t least_watch_ns;
};

/* Decides how the oldest waiter treats the others, after it found no room for `size` bytes. */
enum bp_waiter_stance bp_precedence_choose(struct bp_precedence *precedence,
					   const struct bp_region *region, uint64_t size);

void bp_precedence_fini(struct bp_precedence *precedence);
