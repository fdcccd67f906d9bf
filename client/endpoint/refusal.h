/*
 * Sending with timeout 0 to a ring that was full a moment ago.
 *
 * To be sure that a ring is full, a sender reads the state word of its oldest message: a receiver
 * may have taken that message, and stopped before emptying the slot. A sender that retries in a
 * loop would keep taking that word's cache line from the receiver. So for BP_REFUSAL_NS after a
 * send was refused, the sender looks only at the ring slot, and takes an occupied slot to mean a
 * full ring. That is wrong only while a receive is under way, and for at most BP_REFUSAL_NS.
 */
#pragma once

#include "shm/share/queue-steps.h"

#define BP_REFUSAL_NS 2000U

struct bp_refusal {
	_Atomic uint64_t until_ns; /* when the shortcut ends; 0 if no send has been refused yet */
};

static inline bool bp_refusal_stands(const struct bp_refusal *refusal, const struct bp_queue *queue)
{
	const uint64_t until_ns = bp_load_relaxed(&refusal->until_ns);

	if (!until_ns)
		return false;

	const uint64_t oldest = atomic_load(&queue->entry->tail) - queue->capacity;
	return bp_queue_is_full_at(queue, atomic_load(bp_queue_slot(queue, oldest)), oldest) &&
	       bp_now_ns() < until_ns;
}

/*
 * As bp_queue_push(), with a shortcut for BP_REFUSAL_NS after a send has found the ring full.
 * During that time, if the next ring slot is occupied, this gives -EAGAIN without checking the
 * handle. Pass a NULL `refusal` to turn the shortcut off.
 */
static inline int bp_push_unless_refused(struct bp_refusal *refusal, const struct bp_queue *queue,
					 uint64_t handle, const struct bp_range *range,
					 struct bp_effect *effect)
{
	if (refusal && bp_refusal_stands(refusal, queue))
		return -EAGAIN;

	const int r = bp_queue_push(queue, handle, range, effect);
	if (bp_unlikely(r == -EAGAIN) && refusal)
		bp_store_relaxed(&refusal->until_ns, bp_now_ns() + BP_REFUSAL_NS);
	return r;
}
