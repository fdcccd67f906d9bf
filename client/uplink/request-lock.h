/*
 * A connection has one request to the daemon under way at a time. This is where its other threads
 * wait, and where all of them learn how long to go on waiting.
 *
 * A daemon with 2000 clients, or on a loaded machine, may take long to reach one request. That does
 * not make it dead. So a time limit counts only silence: it starts again with every reply, and
 * whenever the region shows that the daemon has worked for somebody.
 */
#pragma once

#include <pthread.h>

#include "shm/region/region.h"

#define BP_REQUEST_LOCK_GROWN 1

/* A request may itself be what ends each daemon, as growth past a memory limit does. */
#define BP_DAEMON_DEATHS_MAX 3U

struct bp_request_lock {
	const struct bp_header *header; /* NULL while the region is not mapped */
	_Atomic uint64_t heartbeat; /* as last read from there */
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

/* Changes whenever the daemon has worked for anybody. One without the extension counts only its
 * commits. */
static inline uint64_t bp_daemon_heartbeat(const struct bp_header *header)
{
	return bp_load_relaxed(&header->heartbeat) + bp_load_relaxed(&header->counters.n_commits);
}

void bp_request_lock_init(struct bp_request_lock *lock);

/* Starts the clock of one call. */
struct bp_silence_limit bp_request_lock_begin(struct bp_request_lock *lock, uint64_t length_ns);

/* How long to wait before asking this again; 0 once the daemon has been silent for too long. */
uint64_t bp_request_lock_left_ns(struct bp_request_lock *lock, struct bp_silence_limit limit);

/* Notes a reply. */
void bp_request_lock_heard(struct bp_request_lock *lock);

/*
 * 0 once the caller has passed. -ETIMEDOUT, unless `limit` is NULL. A caller that only wants the
 * pool to grow gets BP_REQUEST_LOCK_GROWN instead, without passing, when another thread has left
 * with `grown`: one chunk usually serves them all.
 */
int bp_request_lock_enter(struct bp_request_lock *lock, const struct bp_silence_limit *limit,
			  bool to_grow);
void bp_request_lock_leave(struct bp_request_lock *lock, bool grown);
