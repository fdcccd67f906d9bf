/* A ring: its operations, the tables that find them, and the engine that runs their steps. */
#pragma once

#include "client/io/engine.h"
#include "client/io/ring/op.h"
#include "client/io/windows.h"

TAILQ_HEAD(bp_op_list, bp_op);

enum bp_alarm_state {
	BP_ALARM_OFF,
	BP_ALARM_SET, /* the engine is running the timer's step */
	BP_ALARM_RUNG, /* the timer's step has ended, so some deadlines may have passed */
};

/*
 * The ring's timer: a BP_STEP_PAUSE that belongs to no operation, and that wakes the ring no later
 * than the earliest timeout of its operations.
 */
struct bp_alarm {
	struct bp_step step;
	enum bp_alarm_state state;
	uint64_t at_ns;
};

struct bp_ring {
	struct bp_attachment attachment;
	/* NULL once the ring's parts are freed and only this structure is left; see close.c. */
	bp_pool *pool;
	struct bp_engine *engine;
	uint32_t depth;
	struct bp_op *ops;
	struct bp_op *free_ops;
	struct bp_step_memory
		*step_memories; /* one for each operation, in a mapping of their own */
	/* A hash table of the unfinished operations, with `depth` buckets. */
	struct bp_op_list *by_tag;
	bool inherited; /* the ring came from the parent of a fork, and cannot be used here */
	bool stopped; /* the ring is closed, and the kernel runs none of its steps any more */
	bool lingering; /* closed, but a thread waits for its zero-copy sends; see close.c */
	struct bp_descriptors descriptors;
	struct bp_deadlines deadlines;
	struct bp_alarm alarm;
	struct bp_windows windows;
	struct bp_zero_copy zero_copy;
	struct bp_provided provided;
	struct bp_inflight_list inflight;
	/* Statistics. If the ring does not use io_uring, `counters.reason` says why not. */
	struct bp_io_stats counters;
};

static inline int bp_ring_check(const bp_ring *ring)
{
	if (bp_unlikely(!ring))
		return -EINVAL;
	return bp_unlikely(ring->inherited) ? -ECHILD : 0;
}

/* Fibonacci hashing, since tags are often pointers, whose low bits are all alike. */
static inline struct bp_op_list *bp_ring_bucket(const bp_ring *ring, uint64_t tag)
{
	return &ring->by_tag[(tag * UINT64_C(0x9e3779b97f4a7c15) >> 32) * ring->depth >> 32];
}

/*
 * Handles the result of an operation's step, or of the timer's. True if it filled in `completion`.
 */
bool bp_ring_apply(bp_ring *ring, const struct bp_step_result *result,
		   struct bp_completion *completion);

/* Frees a ring's own memory, even if it is only half made. Releases no pool buffer. */
void bp_ring_free(bp_ring *ring);

/* bp_close() calls these for each ring of the connection; see struct bp_attachment. */
void bp_ring_on_pool_stop(struct bp_attachment *attachment);
void bp_ring_on_pool_close(struct bp_attachment *attachment);

/* The ring's entry for `fd`. NULL if it has none, or has already submitted a close of `fd`. */
struct bp_descriptor *bp_ring_find_descriptor(bp_ring *ring, int fd);
