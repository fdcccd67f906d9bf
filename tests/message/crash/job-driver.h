/*
 * A thread that uses all that needs BP_CAP_JOBS: tasks, questions, the feed and owned names. Those
 * have channels and topics of their own, so that clients of older releases can run driver.h beside
 * it.
 */
#pragma once

#include "tests/message/crash/feed.h"
#include "tests/message/crash/questions.h"
#include "tests/message/crash/tasks.h"

struct job_journal {
	struct task_journal tasks;
	struct feed_journal feed;
};

struct job_driver {
	bp_pool *pool;
	struct job_journal *journal;
	struct tasks tasks;
	struct questions questions;
	struct feed feed;
};

/* Memory for the test and its children. */
struct job_journal *job_journal_new(void);
void job_journal_free(struct job_journal *journal);

struct job_driver job_driver_new(bp_pool *pool, struct job_journal *journal);

/*
 * The test's own driver begins each trial, and so owns a name, puts one that has no owner, and has
 * its endpoints open.
 */
void job_driver_begin(struct job_driver *driver);

/* Puts an owned name, and fails to take the name that the test's own driver owns. */
void job_driver_own_name(const struct job_driver *driver);
/* Replaces the buffer of the name that had no owner at first. */
void job_driver_replace_name(const struct job_driver *driver, bool is_owned);
bool job_driver_has_replaced_name(const struct job_driver *driver);

void job_driver_act_randomly(struct job_driver *driver, uint64_t random);

/* How many timers are in use in the whole pool. */
unsigned job_driver_count_timers(const struct job_driver *driver);

/*
 * Waits until the test's own driver is the only client. Asserts that nothing was lost, and that the
 * dead have left no name, timer or part. Removes all that job_driver_begin() made.
 */
void job_driver_conclude(struct job_driver *driver);
