/*
 * The queue of threads that wait for room in bp_alloc_wait(). The queue decides only who may try to
 * allocate. It holds no buffers, so even a damaged queue cannot make the pool lose one.
 *
 * Each waiter draws a ticket, which gives its position. The oldest waiter, the *head*, tries to
 * allocate whenever a buffer has been released. A request that is at least as large as the head's
 * would fail too, so it always queues. The head decides what smaller requests may do (enum
 * bp_waiter_stance; client/alloc/precedence.h makes the choice). It can close the *gate*, so that
 * every new request queues and small requests cannot starve a large one. Or it can *yield*, so that
 * a waiter may pass all those that want more than it does.
 *
 * A waiter's position, the head's size, a closed gate and a yield are each stored in one word,
 * together with an expiry time. The waiter renews that time whenever it wakes. Its steps are:
 *
 *   1. Compare-and-swap its ticket and an expiry time into a free or expired entry.
 *   2. As the head, after each failed try: write its size, and close the gate or yield if it
 *      chooses to.
 *   3. To leave: clear those words, and wake the next waiter.
 *
 * So a waiter that is killed or stopped after any step delays the others only until its words
 * expire, and needs no sweep. A stopped waiter keeps its ticket, and gets its old position back
 * when it continues. Processes in different time namespaces see each other's words as expired, so
 * they do not queue behind each other.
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
	/* NULL if the region has no table of waiters. Every waiter may then try at any time. */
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
	BP_WAITER_KEEPS_ORDER, /* a smaller request tries once, and queues if that fails */
	BP_WAITER_YIELDS, /* smaller requests may try, even those that have queued */
	BP_WAITER_GATHERS, /* smaller requests must queue, so that room builds up for the head */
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

/* The size of the largest request that was let past the oldest waiter, or 0 for none. */
uint64_t bp_waiters_largest_passer(const struct bp_region *region);

/* How many threads wait now. */
uint32_t bp_waiters_count(const struct bp_region *region);

void bp_waiter_init(struct bp_waiter *waiter, const struct bp_region *region, uint64_t size);

/*
 * Joins the queue, or renews the waiter's entry so that it does not expire. The result says whether
 * the waiter may try to allocate now, and how to sleep.
 */
struct bp_waiter_turn bp_waiter_take_turn(struct bp_waiter *waiter, struct bp_region *region);

/* Whether the waiter was the oldest at its last call of bp_waiter_take_turn(). */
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
