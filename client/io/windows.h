/*
 * The part of a pool that one ring has registered with the kernel.
 *
 * Registering pins pages and counts against RLIMIT_MEMLOCK, so the pool is cut into windows, which
 * enter the ring's sparse buffer table when a transfer first touches them. Of a window with holes,
 * only the committed span around that transfer is registered (client/core/span.h).
 *
 * A submission entry that has been prepared but not submitted names a slot of that table, and fails
 * if the slot no longer covers its bytes. So a slot that may be in use is never emptied, and is
 * only ever replaced by a span that includes the old one. A transfer that no slot can cover under
 * these rules uses unregistered memory.
 */
#pragma once

#include "client/core/span.h"
#include "client/io/setup.h"

#define BP_NO_WINDOW (-1)

struct bp_window {
	struct bp_span span; /* its epoch is 0 while the slot is empty */
	uint32_t n_users;
	bool overdue; /* to be dropped once it has no users */
	bool recent; /* used since the eviction clock's hand last passed */
};

struct bp_windows {
	bp_pool *pool;
	struct io_uring *uring; /* NULL without a buffer table */
	struct bp_pool_span span;
	unsigned shift;
	uint16_t *slot_of; /* for each window of the pool: its slot + 1, or 0 */
	struct bp_window *slots;
	uint32_t n_slots;
	uint32_t n_filled;
	uint32_t n_pairs; /* aligned pairs of windows of which at least one is filled */
	uint32_t max_pairs;
	uint32_t hand;
	uint32_t change_count; /* bp_span_change_count() at the last search for stale windows */
	bool search_again; /* an overdue window has lost its last user */
	uint64_t missed_bytes; /* transferred without a window since the last try to make room */
	bool is_full; /* the table or the user's locked memory is full */
	bool irreplaceable; /* never evict: the owner cannot tell when a window is in use */
	bool refused; /* the kernel will not register this pool at all */
	enum bp_io_reason limit; /* the reason to report when the table is full */
	enum bp_io_reason reason;
	int error;
	uint64_t registered_bytes;
	uint64_t published_bytes; /* the part of registered_bytes that is counted in the region */
	uint64_t registrations;
};

/*
 * `max_bytes` is 0 for the default. Fails only if malloc() does: a refusal by the kernel is
 * recorded in `reason`. A zeroed structure is valid too, and registers nothing.
 */
int bp_windows_init(struct bp_windows *windows, bp_pool *pool, struct io_uring *uring,
		    uint64_t max_bytes);

/* Empties the ring's table, which refunds the locked memory at once. */
void bp_windows_unregister(struct bp_windows *windows);
void bp_windows_fini(struct bp_windows *windows);

/*
 * Returns the slot for a transfer on a buffer that the caller holds, or BP_NO_WINDOW. If it is
 * `divisible`, `bytes` may be cut at the window's border. The slot covers the transfer until
 * bp_windows_put(); if the windows are irreplaceable, until the buffer is released.
 */
int bp_windows_get(struct bp_windows *windows, const void *data, uint32_t *bytes, bool divisible);

/*
 * Whether a zero-copy send should use a window. For a registered huge page, newer kernels
 * charge the socket with the range's offset in that page too: up to 2 MiB for each packet. That
 * fills the send buffer, and over loopback shrinks a small receive window until the stream crawls.
 */
static inline bool bp_windows_suit_zero_copy(const struct bp_windows *windows)
{
	return windows->uring && !bp_span_may_be_huge(windows->pool);
}

static inline void bp_windows_put(struct bp_windows *windows, int slot)
{
	if (slot != BP_NO_WINDOW && --windows->slots[slot].n_users == 0 &&
	    windows->slots[slot].overdue)
		windows->search_again = true;
}

/* Unpins pages that the daemon has given back. Two loads when there are none. */
void bp_windows_drop_stale(struct bp_windows *windows);

/* Fills in the path, the reason and the figures of registration. */
void bp_windows_describe(const struct bp_windows *windows, struct bp_io_stats *stats);
