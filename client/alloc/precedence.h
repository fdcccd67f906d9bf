/*
 * Keeps a stream of small requests from starving a large one in bp_alloc_wait().
 *
 * The oldest waiter can block smaller requests. That helps only if their buffers take the room that
 * it needs. Otherwise it stalls them for nothing, and may even stall the thread that was about to
 * release that room. So the waiter alternates between two phases:
 *
 *   Watching.   The waiter lists the live buffers, and lets smaller requests through. It does so
 *               until enough listed buffers have been released to leave it room. It also keeps
 *               watching if the buffers in its way are too large to come from those requests.
 *   Gathering.  Only newer buffers are in its way now, so the waiter blocks all other waiters. It
 *               does so while the pool's live bytes keep falling. It goes back to watching if they
 *               stop falling for twice the longest gap between releases that it has seen.
 */
#pragma once

#include "shm/alloc/waiters.h"
#include "shm/share/obstacles.h"

/* One waiter's progress through those phases. Zero it to begin. Times are CLOCK_MONOTONIC. */
struct bp_precedence {
	uint64_t first_failure_ns;
	bool listed; /* `obstacles` has been filled with the live buffers, for this phase */
	bool gathering;
	struct bp_obstacles obstacles;
	uint64_t progress_ns; /* when the waiter last saw memory being freed */
	/* The longest gap seen between two releases of buffers in `obstacles`. */
	uint64_t longest_pause_ns;
	uint64_t fewest_live_bytes; /* the pool's lowest live bytes since `gathering` was set */
	uint64_t phase_start_ns;
	/*
	 * How long to let smaller requests through before blocking them again. It doubles each time
	 * that blocking them fails.
	 */
	uint64_t least_watch_ns;
};

/*
 * The oldest waiter calls this after it fails to allocate `size` bytes. The result says whether the
 * other waiters keep their order, may overtake it, or are all blocked.
 */
enum bp_waiter_stance bp_precedence_choose(struct bp_precedence *precedence,
					   const struct bp_region *region, uint64_t size);

void bp_precedence_fini(struct bp_precedence *precedence);
