/*
 * Timers, for the deadlines of jobs in hand and the delays of returned jobs. A worker starts a
 * timer, and the daemon acts when it is due (expire.c). A timer's `state` is phase:3 | endpoint:14
 * | due:47, and changes by compare-and-swap. Times are Unix time in milliseconds.
 *
 * A deadline:
 *
 *   take     1. claim a free timer as RUNNING, and write which state word it is for
 *            2. take that word as a job (job.h), and read the message
 *            3. check that the timer is still RUNNING; if not, return the job untried
 *   end      1. end the job; if its word has been taken away, the worker is late
 *            2. free a RUNNING timer, or make any other ENDED and call the daemon
 *   expire   1. change a due timer from RUNNING to EXPIRING, after which it cannot be extended
 *            2. give the worker a further reference to the buffer, the *kept* reference
 *            3. return the job, as a sweep would: this is the commit
 *            4. change the timer to OVERDUE
 *   release  for an ENDED timer, the daemon drops the kept reference and frees the timer
 *
 * The timer runs before the job is taken, so a worker that is stopped at any instruction loses its
 * job in time. If it has returned the job itself by then, the daemon makes that findable. Only the
 * daemon makes or drops kept references, and it can repeat each step, so the next daemon finishes
 * what a killed one began. A kept reference has the worker's slot, and is swept with the worker.
 *
 * One endpoint may take a job again while its earlier delivery is overdue, and the word then looks
 * as it did before. So a stalled thread, or a stalled daemon, may end the later delivery in place
 * of the earlier. The later one then relies on the earlier one's kept reference. The daemon
 * therefore drops that reference only when the endpoint has no other timer for the same word. While
 * it reads the timers, the job could pass from one that it has yet to read to one that it has read.
 * So the endpoint counts its retakes between steps 1 and 2, and if that count has changed, the
 * daemon looks again later.
 *
 * One limit remains. If a thread is stalled between those two steps until its timer is due, that
 * timer may expire a sibling thread's delivery of the same job. If the first thread then takes the
 * job, and is stopped again before step 3, the job waits until it continues or dies.
 *
 * A delay:
 *
 *   delay    1. claim a free timer as PREPARING, and write which state word it is for
 *            2. return the job with BP_RETURNED_DELAYED (returned.h): this is the commit
 *            3. change the timer to DELAYED, which hands it to the daemon
 *   release  1. change a due timer to RELEASING
 *            2. clear BP_RETURNED_DELAYED, make the job findable, and free the timer
 *
 * The daemon does step 2 of a release for a due timer that is still PREPARING too, but keeps that
 * timer. A timer can outlast its delay, if its worker or the daemon is stopped or killed. So it
 * records which delivery it ends, and leaves the delay of a later delivery alone.
 *
 * The daemon sleeps until the earliest timer is due, and says when that is. A worker rings the
 * doorbell only for a timer that is due earlier. So a stream of jobs wakes the daemon once in each
 * deadline's time, and a pool with no timer never does.
 *
 * tests/model/deadline.pml and delay.pml check these protocols.
 */
#pragma once

#include "shm/message/destination.h"
#include "shm/message/job-tables.h"

enum bp_timer_phase {
	BP_TIMER_FREE,
	BP_TIMER_RUNNING,
	BP_TIMER_EXPIRING,
	BP_TIMER_OVERDUE,
	BP_TIMER_ENDED,
	BP_TIMER_PREPARING,
	BP_TIMER_DELAYED,
	BP_TIMER_RELEASING,
};

#define BP_TIMER_DUE_BITS 47
#define BP_TIMER_DUE_MASK ((UINT64_C(1) << BP_TIMER_DUE_BITS) - 1)

static inline uint64_t bp_timer_state(enum bp_timer_phase phase, uint32_t endpoint, uint64_t due_ms)
{
	return (uint64_t)phase << 61 | (uint64_t)endpoint << BP_TIMER_DUE_BITS |
	       (due_ms & BP_TIMER_DUE_MASK);
}

static inline enum bp_timer_phase bp_timer_phase(uint64_t state)
{
	return (enum bp_timer_phase)(state >> 61);
}

static inline uint32_t bp_timer_endpoint(uint64_t state)
{
	return (uint32_t)(state >> BP_TIMER_DUE_BITS) & (BP_ENDPOINTS_MAX - 1);
}

static inline uint64_t bp_timer_due_ms(uint64_t state)
{
	return state & BP_TIMER_DUE_MASK;
}

/* Changes a timer's phase, if its state still reads `state`. */
static inline bool bp_timer_move(struct bp_timer_entry *timer, uint64_t state,
				 enum bp_timer_phase phase)
{
	return bp_cas(&timer->state, state,
		      bp_timer_state(phase, bp_timer_endpoint(state), bp_timer_due_ms(state)));
}

/* Whether the state is that of a deadline whose worker has yet to end the job. */
static inline bool bp_timer_is_open(uint64_t state)
{
	return bp_timer_phase(state) >= BP_TIMER_RUNNING &&
	       bp_timer_phase(state) <= BP_TIMER_OVERDUE;
}

/* Timers from this number on have never been used. */
static inline uint32_t bp_timers_end(const struct bp_region *region, enum bp_timer_kind kind)
{
	const struct bp_job_tables *tables = bp_job_tables(region);

	return tables ? bp_load_bounded(&tables->n_timers[kind], BP_TIMERS_MAX) : 0;
}

static inline struct bp_timer_entry *bp_timer_at(const struct bp_region *region,
						 enum bp_timer_kind kind, uint32_t number)
{
	return &bp_job_tables(region)->timers[kind][number];
}

/* A kept reference is a STAGED word whose detail is this flag and its timer's number. */
#define BP_WORD_KEPT BP_TIMERS_MAX

static inline bool bp_word_is_kept(uint64_t word)
{
	return bp_word_is_moving(word) && word & BP_WORD_KEPT;
}

/* Unix time in milliseconds. bp_coarse_ms() is cheaper, but lags by up to a tick of the kernel. */
uint64_t bp_exact_ms(void);

/* Reads the state word that a timer is for; false if it names none. */
bool bp_timer_find_word(const struct bp_region *region, const struct bp_timer_entry *timer,
			struct bp_staged *word);

/* A time that is always past. It is not 0, which in `wanted_ms` means that nobody has asked. */
#define BP_TIMERS_AT_ONCE 1U

/* Asks the daemon to look at the timers by this time. */
void bp_timers_call_daemon(struct bp_region *region, uint64_t due_ms);

/* The slow path of bp_worker_note_time(). */
void bp_worker_read_clock(struct bp_member *worker);

/*
 * For a worker without a deadline: records that it takes a job now, to within a tenth of a second.
 *
 * Reading the clock would add a tenth to the cost of a job. So a worker that takes jobs in quick
 * succession asks the daemon to look at the timers in 100 ms. Until `next_check_ms` changes, that
 * time has not come, and the worker keeps the time that it recorded last. In case the daemon is
 * stopped, it does so only for a limited number of jobs.
 */
static inline void bp_worker_note_time(struct bp_member *worker)
{
	const uint32_t n_left = bp_load_relaxed(&worker->clock.n_left);

	if (n_left > 0 &&
	    bp_load_relaxed(&bp_job_tables(worker->destination.region)->next_check_ms) ==
		    bp_load_relaxed(&worker->clock.good_until_ms))
		bp_store_relaxed(&worker->clock.n_left, n_left - 1);
	else
		bp_worker_read_clock(worker);
}

/* Starts a deadline for the job that the worker is about to take. -ENOSPC if no timer is free. */
int bp_deadline_start(struct bp_member *worker, bp_word_id word_id, struct bp_timer_entry **timer);

/*
 * Records the job's id and buffer in its timer, and returns the id that the program gets. That one
 * names the timer, so that it still means something once the job has been taken away.
 */
uint64_t bp_deadline_name_job(const struct bp_region *region, struct bp_timer_entry *timer,
			      uint64_t job, uint64_t handle);

/* Finds the timer of such an id. -ESTALE if the job has ended, and -EPERM if it is another's. */
int bp_deadline_find(const struct bp_member *worker, uint64_t id, struct bp_timer_entry **timer);

/* The id of the job that this worker has under timer `number`, or 0 if it has none there. */
uint64_t bp_deadline_job_at(const struct bp_member *worker, uint32_t number);

/* Moves a deadline to `deadline_ms` from now, or gives -ETIME. */
int bp_deadline_extend(struct bp_member *worker, struct bp_timer_entry *timer,
		       uint32_t deadline_ms);

/* Gives up a deadline's timer, after its job has been ended or found to be taken away. */
void bp_deadline_stop(struct bp_member *worker, struct bp_timer_entry *timer);

/* Whether this is a worker with a deadline. */
static inline bool bp_endpoint_has_deadline(const struct bp_region *region,
					    const struct bp_endpoint_entry *entry)
{
	return atomic_load(&entry->deadline_ms) && bp_endpoint_knows_jobs(region, entry);
}

struct bp_deadline_figures {
	uint64_t n_in_hand, n_overdue;
	uint64_t oldest_ms; /* when the oldest job in hand was taken; UINT64_MAX if there is none */
};

/* Counts a worker's jobs by reading every deadline's timer. */
struct bp_deadline_figures bp_deadlines_measure(const struct bp_region *region, uint32_t endpoint);

/*
 * Starts the delay of a job that the worker is about to return. -ENOSPC if no timer is free, and
 * -ESTALE if the job has been ended meanwhile.
 */
int bp_delay_prepare(struct bp_member *worker, const struct bp_staged *held, uint32_t delay_ms,
		     struct bp_timer_entry **timer);

/* Hands the timer to the daemon. That frees it at its next look, if the job was not delayed. */
void bp_delay_commit(struct bp_timer_entry *timer);

/* Reads the state word of a delay's job; false unless it is still that returned job. */
bool bp_delay_find_job(const struct bp_region *region, const struct bp_timer_entry *timer,
		       struct bp_staged *job);

/* False if the pool surely has no delayed job. */
static inline bool bp_delays_may_exist(const struct bp_region *region)
{
	const struct bp_job_tables *tables = bp_job_tables(region);

	return tables &&
	       atomic_load(&tables->idle_delay_serial) != atomic_load(&tables->delay_serial);
}
