/*
 * Questions are requests that fail in every way: with an error reply, as dead letters, and by a
 * purge. The number of a question says how its server treats it, so its caller can check the reply.
 */
#pragma once

#include "tests/harness/parcels.h"

#define QUESTIONS_OPEN_MAX 4U

/* A question's number, modulo QUESTION_FATES. */
enum question_fate {
	QUESTION_ANSWERED,
	QUESTION_BARE_ERROR,
	QUESTION_ERROR_WITH_PAYLOAD,
	QUESTION_RETURNED, /* at each delivery, until it is a dead letter */
	QUESTION_DELAYED, /* at its first delivery, with a reason; it is answered at the next */
	QUESTION_FATES
};

/* One thread's endpoints, each of which is opened when it is first needed. */
struct questions {
	bp_pool *pool;
	bp_endpoint *caller, *server;
	struct {
		uint64_t id, number;
	} open[QUESTIONS_OPEN_MAX];
	unsigned n_open;
	uint64_t n_answers, n_errors, n_cancelled; /* the replies that it has got */
};

void questions_open(struct questions *questions);
void questions_close(struct questions *questions);

/* These tell whether there was room, a question or a reply. They do not wait. */
bool questions_ask(struct questions *questions, uint64_t number);
bool questions_serve(struct questions *questions);
bool questions_collect(struct questions *questions);
/* Takes a question, and keeps it in hand until the server closes. */
bool questions_hold(struct questions *questions);

/* Purges the questions and their dead letters. */
void questions_purge(const struct questions *questions);

void questions_act_randomly(struct questions *questions, uint64_t random);

/* Serves until each of its own open questions has got a reply, whoever has taken it. */
void questions_finish_all(struct questions *questions);
/* Once no other client is left: does that, and removes the channels. */
void questions_conclude(struct questions *questions);
