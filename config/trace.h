/* Reads a trace of allocations: lines "a ID SIZE" and "f ID", as tolerantly as config/lines.h. */
#pragma once

#include "config/lines.h"

struct bp_trace_step {
	uint64_t id;
	uint64_t size; /* 0 to free the buffer */
};

/*
 * Returns 1 with a step, 0 at the end, or an error that `lines->error` describes. Start with
 * `struct bp_lines lines = { .file = file, .name = name, .error = &error }`.
 */
int bp_trace_next(struct bp_lines *lines, struct bp_trace_step *step);
