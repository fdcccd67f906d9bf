/*
 * The request lock. A connection has one request to the daemon under way at a time, and its other
 * threads wait for this lock. The lock also keeps the time limits of all these waits.
 *
 * A daemon with 2000 clients, or on a loaded machine, may take long to reach one request. That does
 * not make it dead. So a time limit counts only silence: it starts again with every reply, and
 * whenever the region shows that the daemon has worked for somebody.
 */
#pragma once

#include <pthread.h>

#include "shm/region/region.h"

#define BP_REQUEST_LOCK_GROWN 1

/*
 * A request is given up after this many daemons have died without answering it. The request may be
 * what kills them, as growth past a memory limit does.
 */
#define BP_DAEMON_DEATHS_MAX 3U

struct bp_request_lock {
	const struct bp_header *header; /* NULL while the region is not mapped */
	_Atomic uint64_t heartbeat; /* bp_daemon_heartbeat() as last read */
	_Atomic uint64_t heard_ns; /* the daemon's last sign of life */

	pthread_mutex_t mutex;
	pthread_cond_t left;
	bool taken;
	uint64_t n_growths;
};

struct bp_silence_limit {
	uint64_t start_ns;
	uint64_t length_ns;
};

/*
 * The daemon's heartbeat: a count that changes whenever the daemon has worked for any client. With
 * a daemon that lacks the extension, it changes only when memory is committed.
 */
static inline uint64_t bp_daemon_heartbeat(const struct bp_header *header)
{
	return bp_load_relaxed(&header->heartbeat) + bp_load_relaxed(&header->counters.n_commits);
}

void bp_request_lock_init(struct bp_request_lock *lock);

/* Starts the time limit of one call: `length_ns` without a sign of life from the daemon. */
struct bp_silence_limit bp_request_lock_begin(struct bp_request_lock *lock, uint64_t length_ns);

/* How long to wait before calling this again; 0 once the daemon has been silent too long. */
uint64_t bp_request_lock_left_ns(struct bp_request_lock *lock, struct bp_silence_limit limit);

/* Records that the daemon has replied, which restarts every time limit. */
void bp_request_lock_heard(struct bp_request_lock *lock);

/*
 * Take and release the request lock. Taking it returns 0, or -ETIMEDOUT; a NULL `limit` waits for
 * ever.
 *
 * One new chunk is usually enough for all threads, so they need not all ask for one. A thread that
 * wants more memory enters with `to_grow`, and a thread that got more leaves with `grown`. Each
 * thread that was waiting with `to_grow` then gets BP_REQUEST_LOCK_GROWN instead of the lock.
 */
int bp_request_lock_enter(struct bp_request_lock *lock, const struct bp_silence_limit *limit,
			  bool to_grow);
void bp_request_lock_leave(struct bp_request_lock *lock, bool grown);
