/* The one path on which cp, put and get move bytes: pool buffers, and a ring. */
#pragma once

#include <bufpool.h>

#include "tools/cli/cli.h"
#include "tools/transfer/file.h"

/* What the three commands let the user choose. */
struct bp_transfer_options {
	bool quiet;
	bool verbose;
};

#define BP_TRANSFER_OPTIONS(chosen) \
	{ "quiet", .help = "show no progress bar", .flag = &(chosen).quiet }, \
	{ \
		"verbose", .help = "say which I/O path was used", .flag = &(chosen).verbose \
	}

/* put and get are mostly instant, and show a bar only when they are not. */
#define BP_TRANSFER_BAR_DELAY_MS 500

struct bp_transfer {
	/*
	 * If one of the files is NULL, `buffer` takes its place; it is never filled from a stream.
	 */
	const struct bp_file *source;
	const struct bp_file *target;
	struct bp_buf buffer;
	uint64_t stop_after_bytes; /* it stops soon after moving more than this; 0 for never */
	struct bp_transfer_options options;
	uint32_t bar_delay_ms;

	uint64_t moved_bytes; /* the result */
};

/* Returns 0, or says what went wrong and returns EXIT_FAILURE. */
int bp_transfer_run(bp_pool *pool, struct bp_transfer *transfer);
