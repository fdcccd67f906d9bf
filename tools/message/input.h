/*
 * Cuts a file or a stream into messages. A message is one buffer, whose size must be known before
 * it is allocated, so bytes of unknown length are first gathered in this process's own memory.
 */
#pragma once

#include "tools/cli/cli.h"

struct bp_input {
	const char *name; /* for messages */
	int fd;
	bool ended;
	uint64_t limit_bytes; /* of one message */

	/* The bytes from `start` to `end` have been read, and not yet handed out. */
	char *window;
	size_t start, end, capacity;
};

#define BP_INPUT_INIT \
	{ \
		.fd = -1 \
	}

/* NULL and "-" are standard input. This, and those below that return int, print their errors. */
int bp_input_open(struct bp_input *input, const char *path, uint64_t limit_bytes);
void bp_input_close(struct bp_input *input);

/* What is left of a regular file that is worth reading straight into the pool; otherwise 0. */
uint64_t bp_input_known_bytes(const struct bp_input *input);

/* Waits until the input has another byte, or has ended. Returns an exit status. */
int bp_input_look_ahead(struct bp_input *input, bool *has_more);

/* Fills `data`, and lowers `size` if the input ends first. Returns an exit status. */
int bp_input_read(struct bp_input *input, void *data, size_t *size);

#define BP_INPUT_WHOLE (-1)

/*
 * Gives the bytes up to and including the next `delimiter`, or with BP_INPUT_WHOLE up to the end.
 * They last until the next call, and at the end there are none. Returns an exit status.
 */
int bp_input_next(struct bp_input *input, int delimiter, const char **data, size_t *size);
