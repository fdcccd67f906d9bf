#include "shm/message/age.h"

/* A stamp is position:24 | milliseconds:40, or 0. Both parts wrap. */
#define TIME_BITS 40
#define TIME_MASK ((UINT64_C(1) << TIME_BITS) - 1)
#define NO_STAMP UINT64_MAX

static uint64_t age_of(uint64_t stamp, uint64_t now_ms)
{
	const uint64_t age_ms = (now_ms - stamp) & TIME_MASK;

	/*
	 * A negative age counts as 0: the clock has been set back, or the stamp is newer than
	 * `now_ms`.
	 */
	return age_ms > TIME_MASK / 2 ? 0 : age_ms;
}

static bool covers(uint64_t stamp, uint64_t position)
{
	return stamp && (int64_t)((position << TIME_BITS) - (stamp & ~TIME_MASK)) >= 0;
}

/* The age of the newest stamp at or before this position, or NO_STAMP if there is none. */
static uint64_t age_at(const struct bp_channel_entry *entry, uint64_t position, uint64_t now_ms)
{
	uint64_t age_ms = NO_STAMP;

	for (unsigned i = 0; i < BP_STAMPS; i++) {
		const uint64_t stamp = bp_load_relaxed(&entry->stamps[i]);

		if (covers(stamp, position))
			age_ms = BP_MIN(age_ms, age_of(stamp, now_ms));
	}
	return age_ms;
}

/*
 * The time between the stamps just older and just newer than stamp `i`. If stamp `i` is dropped, an
 * age can be wrong by that much.
 */
static uint64_t gap_around(const uint64_t ages_ms[BP_STAMPS], unsigned i)
{
	uint64_t older_ms = NO_STAMP, newer_ms = 0;

	for (unsigned j = 0; j < BP_STAMPS; j++) {
		if (ages_ms[j] > ages_ms[i])
			older_ms = BP_MIN(older_ms, ages_ms[j]);
		else if (j != i)
			newer_ms = BP_MAX(newer_ms, ages_ms[j]);
	}
	return older_ms - newer_ms;
}

static unsigned choose_stamp(const struct bp_channel_entry *entry, uint64_t position,
			     uint64_t now_ms)
{
	const uint64_t oldest_ms = age_at(entry, atomic_load(&entry->head), now_ms);
	uint64_t ages_ms[BP_STAMPS], least_ms = NO_STAMP;
	unsigned place = 0;

	for (unsigned i = 0; i < BP_STAMPS; i++) {
		const uint64_t stamp = bp_load_relaxed(&entry->stamps[i]);

		/*
		 * Overwrite a stamp that is no longer needed: it is empty, or the new stamp's
		 * position is not after its own, or all its messages have been received.
		 */
		ages_ms[i] = age_of(stamp, now_ms);
		if (!covers(stamp, position - 1) || ages_ms[i] > oldest_ms)
			return i;
	}
	for (unsigned i = 0; i < BP_STAMPS; i++) {
		const uint64_t gap_ms = gap_around(ages_ms, i);

		if (gap_ms < least_ms) {
			least_ms = gap_ms;
			place = i;
		}
	}
	return place;
}

void bp_age_stamp(struct bp_channel_entry *entry, uint64_t position, uint64_t now_ms)
{
	bp_store_relaxed(&entry->stamps[choose_stamp(entry, position, now_ms)],
			 position << TIME_BITS | (now_ms & TIME_MASK));
}

uint64_t bp_age_of_oldest(struct bp_channel_entry *entry)
{
	const uint64_t now_ms = bp_coarse_ms();
	const uint64_t head = atomic_load(&entry->head), tail = atomic_load(&entry->tail);
	const uint64_t age_ms = age_at(entry, head, now_ms);

	bp_age_stamp(entry, age_ms == NO_STAMP ? head : tail, now_ms);
	return head >= tail || age_ms == NO_STAMP ? 0 : age_ms;
}
