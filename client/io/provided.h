/*
 * The receive buffers of a ring: a provided-buffer ring of io_uring, filled from the pool. It holds
 * a reference to each buffer, which passes to whoever takes the buffer. The buffer's id then gets a
 * new buffer.
 */
#pragma once

#include "client/io/inflight-list.h"
#include "client/io/step.h"

#define BP_PROVIDED_GROUP 0

struct bp_provided {
	bp_pool *pool;
	struct bp_inflight_list *inflight; /* the ring's */
	struct io_uring_buf_ring *shared; /* shared with the kernel; NULL without buffers */
	uint32_t n_entries; /* of `shared`: a power of two */
	uint32_t n_buffers;
	uint32_t buffer_bytes;
	struct bp_buf *buffers; /* by buffer id; the handle is 0 if the id has no buffer */
	struct bp_inflight_chain *listed; /* each buffer's entry in `inflight`, by buffer id */
	uint16_t *empty_ids;
	uint32_t n_empty;
	uint16_t head; /* the next entry of `shared` to use; only without io_uring */
	uint64_t retry_ns; /* when to allocate again after a failure, or 0 */
};

/* Allocates no pool buffers yet; bp_provided_refill() does. */
int bp_provided_init(struct bp_provided *provided, bp_pool *pool, struct bp_inflight_list *inflight,
		     uint32_t n_buffers, uint32_t buffer_bytes);
void bp_provided_fini(struct bp_provided *provided);

/* For the child of a fork, which does not inherit the shared ring. */
void bp_provided_forked(struct bp_provided *provided);

/* Allocates a buffer for every id that has none. Returns 0, or the error that stopped it. */
int bp_provided_refill(struct bp_provided *provided);

/* Releases all the buffers. The kernel must have no receive left. */
void bp_provided_release(struct bp_provided *provided);

static inline bool bp_provided_is_dry(const struct bp_provided *provided)
{
	return provided->n_empty == provided->n_buffers;
}

/* Hands over the buffer that a receive filled with `bytes`. */
struct bp_buf bp_provided_take(struct bp_provided *provided, uint16_t id, size_t bytes);

/* Puts a buffer into the shared ring: a new one, or one that a receive picked but left empty. */
void bp_provided_offer(struct bp_provided *provided, uint16_t id);

/* Receives as the kernel would: returns the result, and sets a completion's flags. Never waits. */
int32_t bp_provided_recv(struct bp_provided *provided, struct bp_step *step, uint32_t *cqe_flags);
