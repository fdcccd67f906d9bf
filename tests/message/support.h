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

/* Sends a number as a request, and returns the request's id. */
uint64_t ask(bp_pool *pool, bp_endpoint *caller, uint64_t number);
/* Replies with the next number, and acknowledges or releases the request. */
void answer(bp_pool *pool, bp_endpoint *server, const struct bp_msg *request);
/* Asserts that no buffer is live, no envelope is in use, and the connection is charged nothing. */
void assert_nothing_left(bp_pool *pool);

/* bp_job_retry(), with the options as designated initializers. */
#define RETRY(worker, job, ...) retry_with(worker, job, &(struct bp_retry_options){ __VA_ARGS__ })
int retry_with(bp_endpoint *worker, uint64_t job, const struct bp_retry_options *options);

/*
 * A deadline or delay that no test lives to see. A test that must decide when a job is taken away,
 * however slowly it runs, gives its worker this deadline and calls expire().
 */
#define FAR_MS 3600000U
/* Moves a job's deadline to now, and waits until the daemon has taken the job away. */
void expire(bp_pool *pool, const char *channel, bp_endpoint *worker, uint64_t job);

/* The listing's figures for the first opener with this role. Its strings are no longer valid. */
struct bp_opener_info find_opener(bp_pool *pool, const char *name, enum bp_role role);

uint64_t ms_since(uint64_t start_ns);

bp_poll *open_set(bp_pool *pool);
/* Whether the set's descriptor is readable, or turns so within the timeout. */
bool is_readable(bp_poll *set, int timeout_ms);
