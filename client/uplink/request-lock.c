#include "client/uplink/request-lock.h"

#include "client/process/fork-lock.h"

/*
 * A thread that waits for the daemon checks for signs of life (bp_daemon_heartbeat()) at least this
 * often. Its time limit restarts when it notices one, so it may wait this much longer than the
 * limit.
 */
#define LOOK_NS (250 * BP_NS_PER_MS)

void bp_request_lock_init(struct bp_request_lock *lock)
{
	pthread_condattr_t attributes;

	pthread_mutex_init(&lock->mutex, NULL);
	pthread_condattr_init(&attributes);
	pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
	pthread_cond_init(&lock->left, &attributes);
	pthread_condattr_destroy(&attributes);
}

void bp_request_lock_heard(struct bp_request_lock *lock)
{
	lock->heard_ns = bp_now_ns();
}

static void listen_for_heartbeat(struct bp_request_lock *lock)
{
	if (!lock->header)
		return;

	const uint64_t heartbeat = bp_daemon_heartbeat(lock->header);
	if (lock->heartbeat == heartbeat)
		return;
	bp_request_lock_heard(lock);
	lock->heartbeat = heartbeat;
}

struct bp_silence_limit bp_request_lock_begin(struct bp_request_lock *lock, uint64_t length_ns)
{
	const struct bp_silence_limit limit = { bp_now_ns(), length_ns };

	listen_for_heartbeat(lock);
	return limit;
}

uint64_t bp_request_lock_left_ns(struct bp_request_lock *lock, struct bp_silence_limit limit)
{
	listen_for_heartbeat(lock);

	const uint64_t heard_ns = lock->heard_ns, now_ns = bp_now_ns();
	const uint64_t end_ns = BP_MAX(limit.start_ns, heard_ns) + limit.length_ns;
	return now_ns < end_ns ? BP_MIN(end_ns - now_ns, LOOK_NS) : 0;
}

/* Waits once for the request lock to be released. False if the time limit has run out. */
static bool await_leaving_locked(struct bp_request_lock *lock, const struct bp_silence_limit *limit)
{
	if (!limit) {
		pthread_cond_wait(&lock->left, &lock->mutex);
		return true;
	}

	/*
	 * A thread that holds the fork lock gives up after a fixed time, even if the daemon shows
	 * signs of life. The request lock's holder may be waiting for the fork lock, and the two
	 * would otherwise wait for each other for as long as the daemon is busy.
	 */
	if (bp_fork_is_blocked() && bp_now_ns() - limit->start_ns >= limit->length_ns)
		return false;

	const uint64_t left_ns = bp_request_lock_left_ns(lock, *limit);
	const struct timespec end = bp_timespec(bp_now_ns() + left_ns);
	if (left_ns > 0)
		pthread_cond_timedwait(&lock->left, &lock->mutex, &end);
	return left_ns > 0;
}

int bp_request_lock_enter(struct bp_request_lock *lock, const struct bp_silence_limit *limit,
			  bool to_grow)
{
	int r = 0;

	pthread_mutex_lock(&lock->mutex);
	for (const uint64_t n_growths = lock->n_growths; r == 0 && lock->taken;) {
		if (!await_leaving_locked(lock, limit))
			r = -ETIMEDOUT;
		else if (to_grow && lock->n_growths != n_growths)
			r = BP_REQUEST_LOCK_GROWN;
	}
	if (r == 0)
		lock->taken = true;
	pthread_mutex_unlock(&lock->mutex);
	return r;
}

void bp_request_lock_leave(struct bp_request_lock *lock, bool grown)
{
	pthread_mutex_lock(&lock->mutex);
	lock->taken = false;
	lock->n_growths += grown;
	pthread_cond_broadcast(&lock->left);
	pthread_mutex_unlock(&lock->mutex);
}
