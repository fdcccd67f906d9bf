/*
 * While a victim is stopped, all memory that it has no hold on passes to other uses: its caches are
 * taken, a subpage gets another class, a huge buffer's place becomes a chunk, and a chunk's place a
 * huge buffer. The buffers that are put there are the canaries. A victim that goes on with what it
 * read before the stop spoils one of them, or is given one as its own.
 */
#pragma once

#include "tests/step/step.h"

#define STEP_CANARIES_MAX 32

/* It starts as zeros. */
struct step_canaries {
	bp_handle handles[STEP_CANARIES_MAX];
	size_t n;
};

void step_recycle_memory(struct step_trial *trial, struct step_canaries *canaries);

/* Asserts that each is whole, and releases it. */
void step_consume_canaries(struct step_trial *trial, const struct step_canaries *canaries);

/* For the victim, after its call: uses the bins of the canaries' classes, whatever they list. */
void step_use_caches(bp_pool *pool);
