/* What the daemon does in shared memory only for clients of release 0.1. */
#pragma once

#include "shm/manage/committer.h"

/*
 * As bp_committer_make_room(), for a client that does not say what size it needs. Returns 0 on
 * success, not an arena.
 */
int bp_committer_grow_for(struct bp_committer *committer, unsigned client_slot);

/*
 * Moves returned jobs back into their channels' rings, as far as there is room. Returned jobs
 * normally wait outside the ring, where receivers of 0.1 never look. So this is done for each
 * channel that a client of 0.1 has open and that no endpoint receives from.
 *
 * Such a job's QUEUED word has the daemon's slot. That tells a receiver that the job's note is
 * valid, and tells a sweep that finds it missing from the ring to return it, not release it.
 *
 * Returns true, to be called again soon, if there are both clients of 0.1 and returned jobs.
 */
bool bp_messages_requeue(struct bp_region *region);
