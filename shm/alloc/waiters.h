/*
 * The queue of threads that wait for room in bp_alloc_wait(). It decides only who may try to
 * allocate. It holds no memory, so no content of the table can make the pool lose a buffer.
 *
 * Each waiter draws a ticket. The oldest, the head, tries to allocate whenever something has been
 * released. While it fails it keeps a gate closed, so that newcomers queue behind it instead of
 * taking the room that it is gathering. That is what keeps small waiters from starving a large one.
 *
 * The room that the head needs may be held by a thread that is now stuck behind it, or may never
 * come. So the head yields from time to time: it opens the gate, and a waiter may then pass all
 * those who want more than it does. Each closed period is twice as long as the one before, so the
 * head outlasts others' buffers even if they are held for seconds.
 *
 * A place in the queue, a closed gate and a yield are each one word with a time of expiry, which
 * the waiter renews whenever it wakes:
 *
 *   1. swap a ticket and an expiry into a free or expired entry
 *   2. as the head, after each failure, write the expiry of the gate or of the yield
 *   3. to leave, clear those words, and wake the next
 *
 * A waiter that is killed or stopped after any step thus delays the others until its words expire,
 * and needs no sweep. One that goes on after a stop takes its old place, since it keeps its ticket.
 * Processes in different time namespaces take each other's words for expired, and do not queue.
 */
#pragma once

#include "shm/region/region.h"
#include "shm/region/waiter-table.h"

/* One waiting thread's own state. */
struct bp_waiter {
	struct bp_waiter_table *table; /* NULL if the pool has none: then there is no order */
	struct bp_waiter_entry *entry; /* NULL while the table is full */
	uint64_t claim;
	uint32_t ticket;
	uint32_t size_kib;
	uint32_t n_ahead;
	uint64_t closed_ns; /* the length of the present closed period; 0 until it has been head */
	uint64_t yield_at_ns; /* when that period ends */
};

/* What a waiter is to do next. */
struct bp_waiter_turn {
	bool may_try;
	_Atomic uint32_t *word; /* if it may not try, it sleeps while this reads `seen` */
	uint32_t seen;
	uint64_t until_ns; /* it must take its next turn by then */
};

static inline struct bp_waiter_table *bp_waiters(const struct bp_region *region)
{
	return region->extension.tables[BP_TABLE_WAITERS];
}

/* Whether a newcomer has to queue. While nobody waits, it costs one load. */
bool bp_waiters_gate_closed(const struct bp_region *region);

/* How many threads wait now. */
uint32_t bp_waiters_count(const struct bp_region *region);

void bp_waiter_init(struct bp_waiter *waiter, const struct bp_region *region, uint64_t size);

/* Step 1, the first time and every later time. */
struct bp_waiter_turn bp_waiter_take_turn(struct bp_waiter *waiter, struct bp_region *region);

/* Step 2: the waiter has tried, and found no room. */
void bp_waiter_failed(struct bp_waiter *waiter);

/* Step 3. */
void bp_waiter_leave(struct bp_waiter *waiter);
