/* A thread that uses endpoints in every role, and checks all that it gets against the journal. */
#pragma once

#include "tests/harness/numbers.h"
#include "tests/message/crash/journal.h"

#define DRIVER_HAND 4U
#define JOBS_CAPACITY 8U
#define NEWS_CAPACITY 16U

enum driver_end {
	DRIVER_SENDER,
	DRIVER_WORKER,
	DRIVER_PUBLISHER,
	DRIVER_LOSSLESS,
	DRIVER_LOSSY,
	DRIVER_CALLER,
	DRIVER_SERVER,
	DRIVER_ENDS
};

struct driver {
	bp_pool *pool;
	struct journal *journal;
	uint64_t random;
	bp_endpoint *ends[DRIVER_ENDS]; /* each is opened when it is first needed */
	struct bp_msg hand[DRIVER_HAND];
	unsigned n_jobs;
	uint64_t request, asked; /* its one open request, or 0, and the number in it */
	uint32_t last_published, last_read[2];
};

bp_endpoint *driver_end(struct driver *driver, enum driver_end end);
void driver_close(struct driver *driver, enum driver_end end);

/* Those that give a result tell whether there was a message, or room. None of them waits. */
bool driver_send(struct driver *driver, bool with_header, bool shared);
bool driver_take(struct driver *driver);
void driver_acknowledge(struct driver *driver);
void driver_return(struct driver *driver);
bool driver_publish(struct driver *driver, bool shared);
/* The number that it read, or 0. */
uint32_t driver_read(struct driver *driver, enum driver_end subscriber);
void driver_ask(struct driver *driver);
bool driver_serve(struct driver *driver);
void driver_collect(struct driver *driver);
void driver_cancel(struct driver *driver);
/* Uses a temporary channel and topic, and removes them or leaves that to the library. */
void driver_use_brief(struct driver *driver, bool removes);

void driver_act_randomly(struct driver *driver);

/* Notes a job that this worker has taken. */
void driver_note_job(struct journal *journal, const struct bp_msg *job);
