/*
 * Waiting for a message or for room: spinning, sleeping, and taking turns as shm/message/wake.h
 * describes. A call that has got -EAGAIN, or that must stand back, goes on like this:
 *
 *	while ((r = bp_wait(&wait)) == 0 && (r = try_again()) == -EAGAIN)
 *		;
 *	bp_wait_end(&wait, r);
 */
#pragma once

#include "client/core/pool.h"
#include "shm/message/wake.h"

/* What an object remembers of its waits for one event. */
struct bp_spin {
	_Atomic uint32_t usual_ns; /* how long spinning has lately been worth it */
	_Atomic uint32_t n_failures;
};

/* Whether trying now might not give -EAGAIN. `detail` is the wait's. */
typedef bool bp_ready_fn(void *object, uint64_t detail);

struct bp_wait {
	bp_pool *pool;
	const struct bp_queue *queue;
	enum bp_queue_event event;
	_Atomic uint32_t *sleepers; /* NULL for the queue's own word */
	struct bp_spin *spin;
	bp_ready_fn *is_ready;
	void *object;
	uint64_t detail; /* for room: the capacity of the buffer */
	int timeout_ms; /* not 0 */

	/* An endpoint's flag. Only with one, a replaced pool ends the wait too. */
	const _Atomic bool *interrupted;
	bool ends_on_signal;

	/* The rest starts as zeros. */
	uint64_t start_ns, deadline_ns;
	bool has_slept;
	int verdict; /* the result, once the last try has failed too */
	uint32_t turn; /* what it has written to hold the turn, or 0 */
	uint32_t others_turn; /* what another holder had written when this one found room */
	uint64_t others_turn_ns;
};

/* Whether a sender with this timeout must go to bp_wait() before its first try. */
static inline bool bp_must_stand_back(const struct bp_queue *queue, int timeout_ms)
{
	return bp_unlikely(bp_load_relaxed(&queue->entry->turn.holder)) && timeout_ms != 0;
}

/* 0 to try again, or -ETIMEDOUT, -EINTR or -EREMCHG. */
int bp_wait(struct bp_wait *wait);

/* Gives up the turn, and passes on a wake-up that the call has not used up. */
void bp_wait_end(struct bp_wait *wait, int result);

/* Whether a daemon of this region lives. It makes a system call. */
bool bp_pool_has_daemon(bp_pool *pool);

/* Finds out, at most twice a second, whether the daemon now serves another region. */
bool bp_pool_check_replaced(bp_pool *pool);
