/*
 * What the processes of a crash test have done with each message, in memory that they share. Each
 * notes a step before and after it, so a death in between leaves both outcomes allowed. Programs of
 * release 0.1 include this too.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#define JOURNAL_MAX (1U << 20)

/* The channels and the topic that last through a test, and the names that come and go. */
#define JOBS "jobs"
#define DEAD_JOBS "dead"
#define CALLS "calls"
#define NEWS "news"
#define BRIEF_CHANNEL "brief channel"
#define BRIEF_TOPIC "brief topic"

enum journal_mark {
	JOURNAL_JOB = 1, /* the send has returned 0 */
	JOURNAL_PUBLISHED = 2, /* likewise */
	JOURNAL_REFUSED = 4, /* it has failed */
	JOURNAL_ENDING = 8, /* an acknowledgement has begun */
	JOURNAL_DONE = 16, /* it has returned */
	JOURNAL_WITNESSED = 32, /* by the subscriber that never dies */
};

struct journal_entry {
	_Atomic uint8_t marks;
	_Atomic uint16_t deliveries; /* the highest that a worker saw */
	_Atomic uint32_t successor; /* on the topic, as the first subscriber saw it */
	_Atomic uint32_t predecessor; /* the same publisher's last message */
};

struct journal {
	_Atomic uint32_t n_numbers; /* given out so far; 0 is none */
	_Atomic uint32_t
		n_plain_receives; /* in progress, or ended by a death: each may lose a job */
	_Atomic uint64_t n_redeliveries, n_replies, n_sheds;
	struct journal_entry entries[JOURNAL_MAX];
};

/* A new number, or 0 if they have run out. Odd ones have a header, which 0.1 cannot send. */
static inline uint32_t journal_next(struct journal *journal, bool with_header)
{
	const uint32_t pair = atomic_fetch_add(&journal->n_numbers, 2) + 2;

	return pair + 1 < JOURNAL_MAX ? pair + with_header : 0;
}
