/*
 * A ring that outlives its client for as long as the test wants. It is feigned: the descriptor that
 * a ring would have in its file table waits in a socket instead. tests/io/lingering.c has real
 * ones.
 */
#pragma once

#include "client/io/inflight-list.h"
#include "tests/message/crash/verifier.h"

struct ring {
	int keeper[2]; /* the socket */
	struct bp_inflight_list list; /* in the client */
	struct bp_inflight_chain listed;
};

void ring_init(struct ring *ring);
void ring_fini(struct ring *ring);

/* In a child of the test. */
void ring_open(struct ring *ring, bp_pool *pool);
/* Sends and takes a job, and lists it as a read in flight would. False if there is none to take. */
bool ring_read_into_job(struct ring *ring, struct driver *driver);

/* Waits until the daemon has swept the only other client, as far as its ring allows. */
void ring_await_early_sweep(bp_pool *pool);
/* Ends whatever rings the children have left. */
void ring_end(const struct ring *ring);
