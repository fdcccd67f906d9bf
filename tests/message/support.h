/* What the tests of endpoints share. The helpers work in children and threads too. */
#pragma once

#include "tests/harness/fixture.h"
#include "tests/harness/numbers.h"

/* A child that runs `body` on a connection of its own, and then waits to be killed. */
pid_t start_peer(struct fixture *f, void (*body)(bp_pool *pool));

/* A thread whose id is known, so that a test can wait for it to sleep. */
struct helper {
	pthread_t thread;
	_Atomic pid_t id;
	int (*body)(void *argument);
	void *argument;
	_Atomic bool done;
	int result;
};

/* Returns once the thread sleeps. */
void helper_start(struct helper *helper, int (*body)(void *argument), void *argument);
int helper_join(struct helper *helper);
/* A body that waits for ever for a message on its endpoint, and returns the number or the error. */
int await_message(void *argument);
