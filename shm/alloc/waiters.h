/*
 * The queue of threads that wait for room in bp_alloc_wait(). It decides only who may try to
 * allocate. It holds no memory, so no content of the table can make the pool lose a buffer.
 *
 * Each waiter draws a ticket. The oldest, the head, tries to allocate whenever something has been
 * released. A request that is no smaller than the head's could not succeed where the head fails, so
 * it always queues. What smaller ones may do depends on the head's stance, which
 * client/alloc/precedence.h chooses. While the head gathers room it keeps a gate closed, and all
 * newcomers queue: that is what keeps small requests from starving a large one. While it yields, a
 * waiter may pass all those who want more than it does.
 *
 * A position in the queue, the head's size, a closed gate and a yield are each one word with a time
 * of expiry, which the waiter renews whenever it wakes:
 *
 *   1. compare-and-swap a ticket and an expiry into a free or expired entry
 *   2. as the head, after each failure, write its size, and the expiry of the gate or of the yield
 *   3. to leave, clear those words, and wake the next waiter
 *
 * A waiter that is killed or stopped after any step thus delays the others until its words expire,
 * and needs no sweep. One that goes on after a stop takes its old position, since it keeps its
 * ticket. Processes in different time namespaces take each other's words for expired, and do not
 * queue.
 */
#pragma once

#include "shm/region/region.h"
#include "shm/region/waiter-table.h"

struct bp_waiter_need {
	uint32_t size_kib; /* the buffer's capacity, rounded up */
	bool is_slot; /* the buffer would be a slot of a subpage */
};

/* One waiting thread's own state. */
struct bp_waiter {
	/* NULL if the pool has no table; waiters then keep no order. */
	struct bp_waiter_table *table;
	struct bp_waiter_entry *entry; /* NULL while the table is full */
	uint64_t claim;
	uint32_t ticket;
	struct bp_waiter_need need;
	uint32_t n_ahead;
	bool was_head; /* it has called bp_waiter_lead(), and must undo that when it leaves */
};

/* How the oldest waiter (the head) treats requests that are smaller than its own. */
enum bp_waiter_stance {
	BP_WAITER_KEEPS_ORDER, /* they may try once; if that fails, they queue */
	BP_WAITER_YIELDS, /* smaller requests pass the head */
	BP_WAITER_GATHERS, /* smaller requests queue, even if they would fit */
};

/* What a waiter is to do next. */
struct bp_waiter_turn {
	bool may_try;
	/* A futex: a waiter that may not try sleeps while this reads `seen`. */
	_Atomic uint32_t *word;
	uint32_t seen;
	uint64_t until_ns; /* when it must call bp_waiter_take_turn() again, at the latest */
};

static inline struct bp_waiter_table *bp_waiters(const struct bp_region *region)
{
	return region->extension.tables[BP_TABLE_WAITERS];
}

/*
 * Whether a new request of this size must queue behind the waiters instead of trying to allocate.
 * While nobody waits, this costs two loads from one cache line.
 */
bool bp_waiters_go_first(const struct bp_region *region, uint64_t size);

/* The size of the largest request that has overtaken the head, or 0 for none. */
uint64_t bp_waiters_largest_passer(const struct bp_region *region);

/* How many threads wait now. */
uint32_t bp_waiters_count(const struct bp_region *region);

void bp_waiter_init(struct bp_waiter *waiter, const struct bp_region *region, uint64_t size);

/*
 * Joins the queue, or renews the waiter's entry so that it does not expire. The result says whether
 * the waiter may try to allocate now, and how to sleep.
 */
struct bp_waiter_turn bp_waiter_take_turn(struct bp_waiter *waiter, struct bp_region *region);

/* Whether the waiter was the oldest at its last turn. */
static inline bool bp_waiter_is_head(const struct bp_waiter *waiter)
{
	return waiter->table && waiter->n_ahead == 0;
}

/*
 * For the oldest waiter, after it has found no room: publishes its size, and how it treats smaller
 * requests.
 */
void bp_waiter_lead(struct bp_waiter *waiter, enum bp_waiter_stance stance);

/* Leaves the queue, and wakes the next waiter. */
void bp_waiter_leave(struct bp_waiter *waiter);
