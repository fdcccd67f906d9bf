/*
 * The receive buffers of a ring: pool buffers that are offered to the kernel in an io_uring
 * provided-buffer ring, so that it can pick one when bytes arrive. Each has a buffer id and a
 * reference. When a receive fills a buffer, the reference passes to the program, and a new buffer
 * is allocated for that id.
 */
#pragma once

#include "client/io/inflight-list.h"
#include "client/io/step.h"

#define BP_PROVIDED_GROUP 0

struct bp_provided {
	bp_pool *pool;
	struct bp_inflight_list *inflight; /* the ring's list of buffers that the kernel has */
	/* The provided-buffer ring, which the kernel reads. NULL if `n_buffers` is 0. */
	struct io_uring_buf_ring *shared;
	uint32_t n_entries; /* the length of `shared`: a power of two */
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

/* Forgets `shared` in the child of a fork, which does not inherit that mapping. */
void bp_provided_forked(struct bp_provided *provided);

/* Allocates a buffer for every id that has none. Returns 0, or the error that stopped it. */
int bp_provided_refill(struct bp_provided *provided);

/* Releases all the buffers. No receive may still be running in the kernel. */
void bp_provided_release(struct bp_provided *provided);

static inline bool bp_provided_is_dry(const struct bp_provided *provided)
{
	return provided->n_empty == provided->n_buffers;
}

/*
 * Takes out buffer `id`, into which a receive has put `bytes` bytes. The buffer's reference passes
 * to the caller.
 */
struct bp_buf bp_provided_take(struct bp_provided *provided, uint16_t id, size_t bytes);

/* Offers buffer `id` to the kernel: a new buffer, or one that a receive picked but left empty. */
void bp_provided_offer(struct bp_provided *provided, uint16_t id);

/*
 * For the engine without io_uring: receives into the next offered buffer. Returns the result and
 * sets `*cqe_flags`, which carry the buffer's id, as io_uring would. Never waits.
 */
int32_t bp_provided_recv(struct bp_provided *provided, struct bp_step *step, uint32_t *cqe_flags);
