/* Threads that run the same function. */
#pragma once

#include <pthread.h>

#include "tests/harness/fixture.h"

struct member {
	const struct fixture *f;
	void *shared;
	unsigned index;
	void (*work)(const struct member *self);
	pthread_t thread;
};

struct crew {
	unsigned n;
	struct member members[8];
};

void crew_start(struct crew *crew, unsigned n, void (*work)(const struct member *self),
		const struct fixture *f, void *shared);
void crew_join(struct crew *crew);

/* Both of those. */
void crew_run(unsigned n, void (*work)(const struct member *self), const struct fixture *f,
	      void *shared);
