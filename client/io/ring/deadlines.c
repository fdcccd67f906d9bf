#include "client/io/ring/deadlines.h"

#include "util/util.h"

int bp_deadlines_init(struct bp_deadlines *deadlines, uint32_t max_deadlines)
{
	deadlines->n = 0;
	deadlines->heap = calloc(max_deadlines + 1, sizeof(struct bp_deadline *));
	return deadlines->heap ? 0 : -ENOMEM;
}

void bp_deadlines_fini(struct bp_deadlines *deadlines)
{
	free(deadlines->heap);
}

static void put(struct bp_deadlines *deadlines, struct bp_deadline *deadline, uint32_t index)
{
	deadlines->heap[index] = deadline;
	deadline->index = index;
}

/* Puts `deadline` into the heap, sifting up or down from the vacant position `index`. */
static void sift(struct bp_deadlines *deadlines, struct bp_deadline *deadline, uint32_t index)
{
	struct bp_deadline **heap = deadlines->heap;

	for (; index > 1 && heap[index / 2]->at_ns > deadline->at_ns; index /= 2)
		put(deadlines, heap[index / 2], index);
	for (uint32_t child; (child = 2 * index) <= deadlines->n; index = child) {
		if (child < deadlines->n && heap[child + 1]->at_ns < heap[child]->at_ns)
			child++;
		if (heap[child]->at_ns >= deadline->at_ns)
			break;
		put(deadlines, heap[child], index);
	}
	put(deadlines, deadline, index);
}

void bp_deadlines_set(struct bp_deadlines *deadlines, struct bp_deadline *deadline, uint64_t at_ns)
{
	deadline->at_ns = at_ns;
	sift(deadlines, deadline, deadline->index ? deadline->index : ++deadlines->n);
}

void bp_deadlines_clear(struct bp_deadlines *deadlines, struct bp_deadline *deadline)
{
	if (deadline->index == 0)
		return;

	struct bp_deadline *last = deadlines->heap[deadlines->n--];

	if (last != deadline)
		sift(deadlines, last, deadline->index);
	deadline->index = 0;
}
