/*
 * Tasks are parcels on a channel whose workers have a very short deadline. So any task may be taken
 * away at any moment, and several workers may have it at once. A journal in shared memory checks
 * that none is lost, acknowledged twice, delivered after its acknowledgement or before its delay.
 */
#pragma once

#include "tests/harness/parcels.h"

#define TASKS "tasks"
#define TASKS_CAPACITY 8U
#define TASKS_HAND 4U
#define TASKS_MAX (1U << 20)

/* A `tick` below is a value of the journal's `last_tick`, which orders events across processes. */
struct task_entry {
	_Atomic bool is_sent, is_refused; /* set when the send has returned */
	_Atomic uint16_t n_ending; /* acknowledgements in progress, or cut short by a death */
	_Atomic uint32_t done_tick; /* 0 until an acknowledgement has succeeded */
	_Atomic uint64_t delay; /* the last, as the tick after its call:32 | its end in ms:32 */
};

struct task_journal {
	_Atomic uint32_t n_numbers, last_tick;
	_Atomic uint64_t n_late, n_delayed; /* ends that gave -ETIME; delays that began */
	uint64_t n_sent, n_unproven; /* the second: their acknowledgement was cut short */
	struct task_entry entries[TASKS_MAX];
};

/* One thread's endpoints, each of which is opened when it is first needed. */
struct tasks {
	bp_pool *pool;
	struct task_journal *journal;
	bp_endpoint *sender, *worker, *dead_letters;
	struct bp_msg hand[TASKS_HAND];
	uint32_t numbers[TASKS_HAND];
	unsigned n_jobs;
};

/* Opens them all, as tasks_finish_all() needs. */
void tasks_open(struct tasks *tasks);
/* Closing returns the jobs in hand. */
void tasks_close(struct tasks *tasks);

/* These tell whether there was room, or a task. They do not wait. */
bool tasks_send(struct tasks *tasks);
bool tasks_take(struct tasks *tasks);
bool tasks_take_batch(struct tasks *tasks);
/* Adds more returned jobs than a channel has hints for, unless many are waiting already. */
void tasks_flood(struct tasks *tasks);

/* These act on the newest job in hand. False if there is none, or if it is too late. */
bool tasks_acknowledge(struct tasks *tasks);
bool tasks_retry(struct tasks *tasks, uint32_t flags, uint32_t delay_ms);
bool tasks_extend(struct tasks *tasks, uint32_t deadline_ms);

/* Whether the daemon has taken away every job in hand. */
bool tasks_are_overdue(const struct tasks *tasks);

void tasks_act_randomly(struct tasks *tasks, uint64_t random);

/* Works until every task that has been sent is done, also those that others have in hand. */
void tasks_finish_all(struct tasks *tasks);
/* Once no other client is left: does that, removes the channels, and empties the journal. */
void tasks_conclude(struct tasks *tasks);
