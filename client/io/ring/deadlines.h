/* The times at which a ring's operations time out: a binary heap, with the earliest on top. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct bp_deadline {
	uint64_t at_ns;
	uint32_t index; /* its index in the heap, from 1; 0 while it is not set */
};

struct bp_deadlines {
	struct bp_deadline **heap;
	uint32_t n;
};

int bp_deadlines_init(struct bp_deadlines *deadlines, uint32_t max_deadlines);
void bp_deadlines_fini(struct bp_deadlines *deadlines);

/* Both may be called whether or not the deadline is set already. */
void bp_deadlines_set(struct bp_deadlines *deadlines, struct bp_deadline *deadline, uint64_t at_ns);
void bp_deadlines_clear(struct bp_deadlines *deadlines, struct bp_deadline *deadline);

/* NULL if none is set. */
static inline struct bp_deadline *bp_deadlines_first(const struct bp_deadlines *deadlines)
{
	return deadlines->n > 0 ? deadlines->heap[1] : NULL;
}
