/*
 * The order of the operations on one descriptor.
 *
 * The kernel runs requests in any order, and the rest of a short write would follow the start of
 * the next. So each operation takes a turn in the line for its kind, and a table says which lines
 * it must let go first. A turn may start once no earlier turn is left in those lines.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/queue.h>

enum bp_line {
	BP_LINE_INPUT, /* stream reads, receives and accepts */
	BP_LINE_OUTPUT, /* stream writes, sends and shutdowns */
	BP_LINE_READ_AT, /* at an offset */
	BP_LINE_WRITE_AT,
	BP_LINE_POLL,
	BP_LINE_SYNC,
	BP_LINE_BARRIER, /* connects and fallocates, which change what later transfers meet */
	BP_LINE_CLOSE,
	BP_N_LINES,
};

struct bp_turn {
	TAILQ_ENTRY(bp_turn) link;
	uint64_t number; /* rises with each turn on the descriptor */
	enum bp_line line;
	bool waiting;
};

TAILQ_HEAD(bp_turn_list, bp_turn);

struct bp_order {
	struct bp_turn_list lines[BP_N_LINES]; /* oldest first, so those that wait are at the end */
	struct bp_turn *first_waiting[BP_N_LINES];
	uint64_t n_joined;
	uint32_t n_waiting;
};

void bp_order_init(struct bp_order *order);

/* True if the turn may start at once. */
bool bp_order_join(struct bp_order *order, struct bp_turn *turn, enum bp_line line);

/* Leaves from any place. */
void bp_order_leave(struct bp_order *order, struct bp_turn *turn);

/* Returns a turn that has waited and may start now, or NULL. */
struct bp_turn *bp_order_admit(struct bp_order *order);

/* Whether a turn in `line` makes no sense after the failure of an earlier one in `failed`. */
bool bp_order_depends(enum bp_line line, enum bp_line failed);

/* Moves the turns that depend on `failed`, directly or through a barrier, to the end of `out`. */
void bp_order_evict_dependents(struct bp_order *order, const struct bp_turn *failed,
			       struct bp_turn_list *out);
