/*
 * Turns on streams. The kernel runs requests on one descriptor in any order, and the rest of a
 * short write would follow the next one's start, so each stream runs one operation at a time.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct bp_turn {
	uint32_t stream; /* a descriptor and a direction */
	struct bp_turn *behind;
	/* Of the turn in front alone: */
	struct bp_turn *last;
	struct bp_turn *next_in_bucket;
};

/* A hash table of the turns in front. */
struct bp_order {
	struct bp_turn **buckets;
	uint32_t mask;
};

int bp_order_init(struct bp_order *order, uint32_t max_turns);
void bp_order_fini(struct bp_order *order);

/* Queues at the back; true if that is the front too. */
bool bp_order_join(struct bp_order *order, struct bp_turn *turn, int fd, bool outgoing);

/* Leaves from any place. Returns the turn that this brings to the front, or NULL. */
struct bp_turn *bp_order_leave(struct bp_order *order, struct bp_turn *turn);
