/* A thread that uses endpoints in every role, and checks all that it gets against the journal. */
#pragma once

#include "tests/message/crash/journal.h"
#include "tests/message/numbers.h"

#define ACTOR_HAND 4U
#define JOBS_CAPACITY 8U
#define NEWS_CAPACITY 16U

enum actor_end {
	ACTOR_SENDER,
	ACTOR_WORKER,
	ACTOR_PUBLISHER,
	ACTOR_LOSSLESS,
	ACTOR_LOSSY,
	ACTOR_CALLER,
	ACTOR_SERVER,
	ACTOR_ENDS
};

struct actor {
	bp_pool *pool;
	struct journal *journal;
	uint64_t random;
	bp_endpoint *ends[ACTOR_ENDS]; /* each is opened when it is first needed */
	struct bp_msg hand[ACTOR_HAND];
	unsigned n_jobs;
	uint64_t request, asked; /* its one open request, or 0, and the number in it */
	uint32_t last_published, last_read[2];
};

bp_endpoint *actor_end(struct actor *actor, enum actor_end end);
void actor_close(struct actor *actor, enum actor_end end);
void actor_close_all(struct actor *actor);

/* Those that give a result tell whether there was a message, or room. None of them waits. */
bool actor_send(struct actor *actor, bool with_header, bool shared);
bool actor_take(struct actor *actor);
void actor_acknowledge(struct actor *actor);
void actor_return(struct actor *actor);
bool actor_publish(struct actor *actor, bool shared);
/* The number that it read, or 0. */
uint32_t actor_read(struct actor *actor, enum actor_end subscriber);
void actor_ask(struct actor *actor);
bool actor_serve(struct actor *actor);
void actor_collect(struct actor *actor);
void actor_cancel(struct actor *actor);
/* Uses a temporary channel and topic, and removes them or leaves that to the library. */
void actor_use_brief(struct actor *actor, bool removes);

void actor_act_randomly(struct actor *actor);

/* Notes a job that this worker has taken. */
void actor_note_job(struct journal *journal, const struct bp_msg *job);
