/* The test's own actor, which never dies, and which settles the journal after the others have. */
#pragma once

#include "tests/crash/fixture.h"
#include "tests/message/crash/actor.h"

struct witness {
	struct actor actor;
	struct fixture *fixture;
	int journal_fd;
	uint64_t n_jobs, n_published; /* over all rounds */
};

/* Starts the daemon, creates the lasting channels and the topic, and subscribes. */
void witness_start(struct witness *witness, struct fixture *fixture);
void witness_stop(struct witness *witness);

/* Another actor on the same journal, with a connection of its own. */
struct actor witness_recruit(const struct witness *witness, uint64_t seed);

/* Reads what has been published; false if there was nothing. */
bool witness_read(struct witness *witness);

/* Asserts that every kind of message still gets through, whatever a stopped process is in. */
void witness_work(struct witness *witness);

/*
 * Once `n_clients` are left: takes all that is queued, and asserts that no job or published message
 * was lost, that nothing is left over, and that the audit passes. Empties the journal.
 */
void witness_conclude(struct witness *witness, unsigned n_clients);
