/*
 * The receive buffers of a ring: a provided-buffer ring, fed from the pool. The feed holds a
 * reference to each, which passes to whoever takes the buffer; its id is then filled anew.
 */
#pragma once

#include "client/io/setup.h"

#define BP_FEED_GROUP 0

struct bp_feed {
	bp_pool *pool;
	struct io_uring_buf_ring
		*shared; /* with the kernel; NULL for a ring that receives nothing */
	uint32_t n_entries; /* of `shared`: a power of two */
	uint32_t n_buffers;
	uint32_t buffer_bytes;
	struct bp_buf *buffers; /* by id; handle 0 where there is none */
	uint16_t *empty_ids;
	uint32_t n_empty;
	uint16_t head; /* without io_uring, we move it in the kernel's place */
	uint64_t retry_ns; /* when to ask again a pool that had no room */
};

/* Takes no buffers yet. */
int bp_feed_init(struct bp_feed *feed, bp_pool *pool, uint32_t n_buffers, uint32_t buffer_bytes);
void bp_feed_fini(struct bp_feed *feed);

/* For the child of a fork, which does not inherit the shared ring. */
void bp_feed_forked(struct bp_feed *feed);

/* Fills every empty id that it can, and returns what stopped it. */
int bp_feed_refill(struct bp_feed *feed);

/* Releases all the buffers. The kernel must have no receive left. */
void bp_feed_release(struct bp_feed *feed);

static inline bool bp_feed_is_dry(const struct bp_feed *feed)
{
	return feed->n_empty == feed->n_buffers;
}

/* Hands over the buffer that a receive filled with `bytes`. */
struct bp_buf bp_feed_take(struct bp_feed *feed, uint16_t id, size_t bytes);

/* Offers again a buffer that a receive used up without filling it. */
void bp_feed_offer(struct bp_feed *feed, uint16_t id);

/* Receives as the kernel would: returns the result, and sets a completion's flags. Never waits. */
int32_t bp_feed_recv(struct bp_feed *feed, int fd, uint32_t *cqe_flags);
