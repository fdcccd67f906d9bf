/*
 * A poll set's wait for room in the pool. A thread waits in bp_alloc_wait(), so the request takes
 * its turn among all other waiters. The buffer that it gets is released when the event is reported.
 * That puts it into the cache of the thread that is about to allocate.
 */
#pragma once

#include "client/endpoint/watcher.h"

/*
 * If the set's wait has ended, and has not been reported yet, fills in `event` and returns true.
 * Unless `handle` is then 0, the caller must release it.
 */
bool bp_alloc_watch_collect_locked(bp_poll *poll, struct bp_poll_event *event, bp_handle *handle);

/* Ends the set's wait for room, if any. Hold neither the set's mutex nor the fork lock. */
void bp_alloc_watch_stop(bp_poll *poll);
