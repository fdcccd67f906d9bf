/* What the tests of the caches, the batches, the counts and the index of names share. */
#pragma once

#include <errno.h>

#include "tests/harness/harness.h"
#include "util/util.h"

int run_batches(void);
int run_counts(void);
int run_hazards(void);
int run_name_index(void);
int run_quota(void);
int run_settings(void);

bp_handle must_alloc(bp_pool *pool, size_t size);

/* Allocates `n` buffers one by one, and then releases them all. */
void cycle(bp_pool *pool, size_t size, size_t n);

/* Runs `body` in a thread of its own, to its end. */
void in_thread(void *(*body)(void *argument), void *argument);
