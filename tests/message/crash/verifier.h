/* The test's own driver, which never dies, and which settles the journal after the others have. */
#pragma once

#include "tests/kill/fixture.h"
#include "tests/message/crash/driver.h"

struct verifier {
	struct driver driver;
	struct fixture *fixture;
	uint64_t n_jobs, n_published; /* over all rounds */
};

/* Starts the daemon, creates the lasting channels and the topic, and subscribes. */
void verifier_start(struct verifier *verifier, struct fixture *fixture);
void verifier_stop(struct verifier *verifier);

/* Another driver on the same journal, with a connection of its own. */
struct driver verifier_new_driver(const struct verifier *verifier, uint64_t seed);

/* Reads what has been published; false if there was nothing. */
bool verifier_read(struct verifier *verifier);

/* Asserts that every kind of message still gets through, whatever a stopped process is in. */
void verifier_work(struct verifier *verifier);

/*
 * Once it is the only client: takes all that is queued, and asserts that no job or published
 * message was lost, that nothing is left over, and that the audit passes. Empties the journal.
 */
void verifier_conclude(struct verifier *verifier);
