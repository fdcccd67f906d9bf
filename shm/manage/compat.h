/* What the daemon does in shared memory only for clients of release 0.1. */
#pragma once

#include "shm/manage/committer.h"

/*
 * As bp_committer_make_room(), for a client that does not say what size it needs. On success it
 * returns 0, whereas that function returns an arena's number.
 */
int bp_committer_grow_for(struct bp_committer *committer, unsigned client_slot);

/*
 * Moves returned jobs back into their channels' rings, as far as there is room. Returned jobs
 * normally wait outside the ring, where receivers of 0.1 never look. So this is done for each
 * channel that a client of 0.1 has open and that no endpoint receives from.
 *
 * The QUEUED word of a moved job carries the daemon's slot. A receiver knows from this that the
 * job's note is valid. A sweep knows from it that the word is a job, which must be returned again,
 * and not released, if it never reached the ring.
 *
 * Returns true if clients of 0.1 are attached and there are returned jobs. The caller should then
 * call again soon.
 */
bool bp_messages_requeue(struct bp_region *region);
