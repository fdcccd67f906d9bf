/* What the daemon does in shared memory only for clients of release 0.1. */
#pragma once

#include "shm/manage/committer.h"

/*
 * As bp_committer_make_room(), for a client that does not say what size it needs. Returns 0 on
 * success, not an arena.
 */
int bp_committer_grow_for(struct bp_committer *committer, unsigned client_slot);

/*
 * Receivers of 0.1 look only into the ring. So where a client of 0.1 has a channel open and no
 * endpoint receives from it, the daemon sends its returned jobs again, as far as there is room. A
 * queued word that bears the daemon's slot is such a job: its note is valid, and if the ring does
 * not show it, a sweep returns it rather than release it.
 *
 * The result is whether to call again soon, because there are both such clients and such jobs.
 */
bool bp_messages_requeue(struct bp_region *region);
