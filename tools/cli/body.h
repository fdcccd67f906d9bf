/* All the bytes of a message or a named buffer: its payload, and then its parts. */
#pragma once

#include "tools/cli/cli.h"

struct bp_body {
	bp_pool *pool;
	struct bp_buf payload;
	struct bp_buf *parts; /* the body has a reference to each */
	uint32_t n_parts;
};

/* The payload is piece 0, and the last part is piece `n_parts`. */
static inline const struct bp_buf *bp_body_piece(const struct bp_body *body, uint32_t number)
{
	return number == 0 ? &body->payload : &body->parts[number - 1];
}

/*
 * `body` starts as zeros. The payload's reference stays with the caller. On failure this says why,
 * and returns EXIT_FAILURE.
 */
int bp_body_open(struct bp_body *body, bp_pool *pool, const struct bp_msg *msg);

/* Releases the parts. */
void bp_body_close(struct bp_body *body);
