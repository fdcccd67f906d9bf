/*
 * The order of the operations on one descriptor.
 *
 * The kernel runs requests in any order, so the remainder of a short write could come after the
 * start of the next write. To prevent that, each descriptor has a queue, or line, for each kind of
 * operation, and an operation's entry in its line is its turn. A table says which lines each line
 * waits for. An operation may start once no earlier turn is left in those lines.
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
	BP_LINE_BARRIER, /* connects and fallocates, which later transfers depend on */
	BP_LINE_CLOSE,
	BP_N_LINES,
};

struct bp_turn {
	TAILQ_ENTRY(bp_turn) link;
	uint64_t number; /* its order of arrival among all the descriptor's operations */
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

/* Adds an operation's turn at the end of `line`. True if the operation may start at once. */
bool bp_order_join(struct bp_order *order, struct bp_turn *turn, enum bp_line line);

/* Removes a turn from its line, whether it is running or waiting. */
void bp_order_leave(struct bp_order *order, struct bp_turn *turn);

/* Finds a waiting operation that may start now, and marks it as running. NULL if there is none. */
struct bp_turn *bp_order_admit(struct bp_order *order);

/* Whether an operation in `line` must be cancelled if an earlier one in line `failed` fails. */
bool bp_order_depends(enum bp_line line, enum bp_line failed);

/*
 * Takes the operations that depend on `failed` out of their lines, and appends their turns to `out`
 * for the caller to cancel. That includes any that depend on it only through a connect or fallocate
 * (BP_LINE_BARRIER).
 */
void bp_order_evict_dependents(struct bp_order *order, const struct bp_turn *failed,
			       struct bp_turn_list *out);
