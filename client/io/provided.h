/*
 * The receive buffers of a ring: a provided-buffer ring of io_uring, filled from the pool. It holds
 * a reference to each buffer, which passes to whoever takes it; that id then gets a new buffer.
 */
#pragma once

#include "client/io/inflight-list.h"
#include "client/io/step.h"

#define BP_PROVIDED_GROUP 0

struct bp_provided {
	bp_pool *pool;
	struct bp_inflight_list *inflight; /* the ring's */
	struct io_uring_buf_ring *shared; /* with the kernel; NULL if there are no buffers */
	uint32_t n_entries; /* of `shared`: a power of two */
	uint32_t n_buffers;
	uint32_t buffer_bytes;
	struct bp_buf *buffers; /* by id; handle 0 where there is none */
	struct bp_inflight_chain *listed; /* by id */
	uint16_t *empty_ids;
	uint32_t n_empty;
	uint16_t head; /* without io_uring, we move it in the kernel's place */
	uint64_t retry_ns; /* when to ask again a pool that had no room */
};

/* Takes no buffers yet. */
int bp_provided_init(struct bp_provided *provided, bp_pool *pool, struct bp_inflight_list *inflight,
		     uint32_t n_buffers, uint32_t buffer_bytes);
void bp_provided_fini(struct bp_provided *provided);

/* For the child of a fork, which does not inherit the shared ring. */
void bp_provided_forked(struct bp_provided *provided);

/* Fills every empty id that it can, and returns what stopped it. */
int bp_provided_refill(struct bp_provided *provided);

/* Releases all the buffers. The kernel must have no receive left. */
void bp_provided_release(struct bp_provided *provided);

static inline bool bp_provided_is_dry(const struct bp_provided *provided)
{
	return provided->n_empty == provided->n_buffers;
}

/* Hands over the buffer that a receive filled with `bytes`. */
struct bp_buf bp_provided_take(struct bp_provided *provided, uint16_t id, size_t bytes);

/* Offers again a buffer that a receive used up without filling it. */
void bp_provided_offer(struct bp_provided *provided, uint16_t id);

/* Receives as the kernel would: returns the result, and sets a completion's flags. Never waits. */
int32_t bp_provided_recv(struct bp_provided *provided, struct bp_step *step, uint32_t *cqe_flags);
