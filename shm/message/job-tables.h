/*
 * The extension's table BP_TABLE_JOBS: the timers of deadlines and delays (timer.h), the reasons
 * for retries (reply.h) and the durable subscriptions (durable.h). The table is sparse. The daemon
 * populates it up to `timers`, and whoever uses a later entry populates that first.
 */
#pragma once

#include "shm/message/tables.h"

#define BP_TIMER_BITS 17
#define BP_TIMERS_MAX (1U << BP_TIMER_BITS)
#define BP_REASONS 1024U
#define BP_REASON_BYTES 240U
#define BP_SUBSCRIPTION_NAME_BYTES 64U

/* Each kind has its own array of timers, so that many delayed jobs cannot stop the workers. */
enum bp_timer_kind {
	BP_DEADLINE_TIMERS,
	BP_DELAY_TIMERS,
	BP_TIMER_KINDS
};

struct bp_timer_entry {
	/* The endpoint that has claimed the timer writes these; timer.h describes `state`. */
	alignas(64) _Atomic uint64_t state;
	_Atomic uint64_t word; /* the id of the job's state word, plus 1; 0 until that is written */
	_Atomic uint64_t started_ms; /* Unix time */
	_Atomic uint64_t serial; /* rises each time that a deadline's timer is given up */
	/*
	 * A deadline has the job's id (job.h) and its buffer here, once the job has been delivered.
	 * A delay has the tag of the job's word in `job`, and in `note` the note of the delivery
	 * that it ends.
	 */
	_Atomic uint64_t job;
	union {
		_Atomic uint64_t handle, note;
	};

	/*
	 * The daemon writes these before it takes a job away: the job's buffer, and its worker's
	 * slot with the value of `word`, as slot:11 | word:38.
	 */
	_Atomic uint64_t kept_handle, kept_for;
};

struct bp_reason_entry {
	_Atomic uint64_t checksum; /* of the request's id and the text */
	_Atomic char text[BP_REASON_BYTES];
	uint64_t reserved;
};

/* It belongs to the endpoint of the same number, and changes only under the table lock. */
struct bp_subscription {
	alignas(128) _Atomic uint64_t id; /* the endpoint's id; with any other, the entry is void */
	_Atomic uint32_t away_ms;
	/* The Unix time at which its process left. Whoever closes the endpoint writes it. */
	_Atomic uint64_t left_ms;
	_Atomic char name[BP_SUBSCRIPTION_NAME_BYTES];
};

struct bp_job_tables {
	/* The Unix time of the daemon's next look at the timers. Only the daemon writes it. */
	alignas(128) _Atomic uint64_t next_check_ms;
	/* How many timers of each kind have ever been used. Populate them before raising it. */
	_Atomic uint32_t n_timers[BP_TIMER_KINDS];

	/*
	 * A client that needs an earlier look stores that time here, and rings the doorbell. The
	 * daemon resets it to 0.
	 */
	alignas(128) _Atomic uint64_t wanted_ms;
	/*
	 * The first rises before each delay. The daemon copies it to the second if it then finds no
	 * delay's timer in use. So while the two are equal, no job is delayed.
	 */
	_Atomic uint64_t delay_serial, idle_delay_serial;

	alignas(128) struct bp_timer_entry timers[BP_TIMER_KINDS][BP_TIMERS_MAX];
	struct bp_reason_entry reasons[BP_REASONS];
	struct bp_subscription subscriptions[BP_ENDPOINTS_MAX];
};

BP_LAYOUT_FIXED(struct bp_timer_entry, 64);
BP_LAYOUT_FIXED(struct bp_reason_entry, 256);
BP_LAYOUT_FIXED(struct bp_subscription, 128);

/* NULL for a connection that was made under a daemon without BP_CAP_JOBS. */
static inline struct bp_job_tables *bp_job_tables(const struct bp_region *region)
{
	return region->extension.tables[BP_TABLE_JOBS];
}
