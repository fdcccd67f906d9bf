/*
 * Poll sets. A futex cannot be polled, so a thread sleeps on the futexes of up to 127 watches with
 * futex_waitv(), and writes to a pipe when one of them is ready. Peers wake that thread like any
 * other sleeper.
 *
 * The set is armed or fired. While it is fired the pipe holds one byte, and the threads do not
 * sleep on the watches; bp_poll_wait() looks at the endpoints itself, and arms the set when none is
 * ready. A message wakes only one sleeper, which may be a thread of the set. If the program is slow
 * to receive that message, the thread passes the wake-up on.
 */
#pragma once

#include "client/endpoint/endpoint.h"
#include "client/process/ownedfd.h"

struct bp_watch {
	bp_endpoint *endpoint;
	enum bp_queue_event event;
	uint64_t cookie;
};

struct bp_poll {
	bp_pool *pool;
	struct bp_owned_fd read_end, write_end;
	struct bp_attachment attachment;
	_Atomic uint32_t control; /* a futex, changed to make the threads reread the fields below */

	pthread_mutex_t mutex;
	struct bp_watch *watches; /* unsorted; at most two for each endpoint */
	size_t n_watches, capacity;
	size_t next_watch; /* where bp_poll_wait() looks first, so that no watch is starved */
	uint64_t n_removals, n_reports;
	unsigned n_waiting; /* threads asleep in bp_poll_wait() */
	struct bp_watcher *watchers;
	bool fired, stopping;
	bool is_single; /* see bp_poll_new_single() */
};

bool bp_watch_is_ready(const struct bp_watch *watch);

/* Wakes another sleeper if the watch is ready. */
void bp_watch_pass_on(const struct bp_watch *watch);

/* Starts another thread if this many watches need one. */
int bp_watchers_cover_locked(bp_poll *poll, size_t n_watches);

/*
 * Ends the set's threads. A thread may need the fork lock to ask the daemon, so the caller must not
 * hold that lock, except for a bp_channel's set, whose thread never asks.
 */
void bp_watchers_stop(bp_poll *poll);
