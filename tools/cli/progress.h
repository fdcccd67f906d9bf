/* A progress bar on standard error, which is drawn only if that is a terminal. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define BP_PROGRESS_INTERVAL_MS 100

/* A zeroed one shows nothing. */
struct bp_progress {
	uint64_t total_bytes; /* 0 if unknown */
	uint64_t start_ns;
	uint64_t next_ns; /* nothing is drawn before */
	bool enabled;
	bool drawn;
};

/* A transfer that ends within `delay_ms` shows nothing. */
void bp_progress_start(struct bp_progress *progress, uint64_t total_bytes, uint32_t delay_ms);
void bp_progress_update(struct bp_progress *progress, uint64_t done_bytes);

/* Draws the last state and ends the line, so that a message can follow. */
void bp_progress_finish(struct bp_progress *progress, uint64_t done_bytes);
