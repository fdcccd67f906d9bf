#include "shm/message/returned.h"

#include "shm/message/age.h"
#include "shm/message/wake.h"
#include "shm/region/capabilities.h"
#include "shm/region/doorbell.h"
#include "shm/share/walk.h"

#define OVERFLOW (UINT64_C(1) << BP_RETURN_HINTS)
#define HINT_FULL (UINT64_C(1) << 63) /* a word's id may be 0 */
#define ADDRESS_MASK 0xffffU

/* What a returned word says of its channel. */
static uint32_t address_of(const struct bp_destination *channel, uint32_t incarnation)
{
	return (incarnation * BP_CHANNELS_MAX + channel->number) & ADDRESS_MASK;
}

bool bp_returned_to(const struct bp_destination *channel, uint64_t word)
{
	return bp_word_use(word) == BP_USE_RETURNED &&
	       (word & ADDRESS_MASK) ==
		       address_of(channel, atomic_load(&channel->state->incarnation));
}

/* Hints are filled and taken in a circle, so that jobs mostly leave in the order that they came. */
static bool add_hint(const struct bp_destination *channel, bp_word_id word_id)
{
	_Atomic uint64_t *hints = channel->state->hints;
	const uint32_t first = bp_load_relaxed(&channel->state->next_hint);
	uint32_t place = 0;

	while (place < BP_RETURN_HINTS && atomic_load(&hints[place]) != (HINT_FULL | word_id))
		place++;
	for (uint32_t i = 0; place == BP_RETURN_HINTS && i < BP_RETURN_HINTS; i++)
		if (bp_cas(&hints[(first + i) % BP_RETURN_HINTS], 0, HINT_FULL | word_id))
			place = (first + i) % BP_RETURN_HINTS;
	BP_KILL_POINT("message.hinted");
	atomic_fetch_or(&channel->queue.entry->returned, UINT64_C(1) << place);
	return place < BP_RETURN_HINTS;
}

/* Makes a returned word known, or drops it if its channel has gone. Returns the bytes freed. */
static uint64_t announce(const struct bp_destination *channel, bp_word_id word_id, uint64_t word)
{
	const uint64_t bits = atomic_load(&channel->queue.entry->returned);

	if (!bits)
		bp_store_relaxed(&channel->state->returned_ms, bp_coarse_ms());
	/*
	 * Jobs without a hint are searched for only once the hints have run out. So during an
	 * overflow a new job gets no hint either, or a steady flow of new ones would starve the
	 * old.
	 */
	if (!(bits & OVERFLOW))
		add_hint(channel, word_id);
	atomic_fetch_add(&channel->state->n_announced, 1);
	if (bp_queue_removed(&channel->queue) || !bp_returned_to(channel, word) ||
	    !bp_channel_is_pinned(channel->queue.entry))
		return bp_ref_drop(channel->queue.region, word_id, word);
	bp_wake(&channel->queue, BP_QUEUE_MESSAGE, 1);
	/* Receivers of 0.1 need the daemon's help to get it; see recover.h. */
	if (!bits && !bp_clients_all_have(channel->queue.region, BP_CAP_EXTENSION))
		bp_doorbell_ring(channel->queue.region);
	return 0;
}

bool bp_returned_add(const struct bp_destination *channel, const struct bp_staged *staged,
		     uint32_t flags)
{
	const uint64_t word = bp_word_make(
		staged->word, bp_slot_bits(BP_DAEMON_SLOT),
		bp_use_payload(BP_USE_RETURNED, flags | address_of(channel, channel->incarnation)));

	if (!bp_ref_move(staged->at, staged->word, word))
		return false;
	BP_KILL_POINT("message.returned");
	announce(channel, staged->word_id, word);
	return true;
}

uint64_t bp_returned_recover(struct bp_region *region, bp_word_id word_id, uint64_t word)
{
	struct bp_destination channel;

	if (!bp_destination_init(&channel, region, bp_returned_channel(word)) ||
	    !bp_returned_to(&channel, word))
		return bp_ref_drop(region, word_id, word);
	return announce(&channel, word_id, word);
}

void bp_returned_repair_hints(const struct bp_destination *channel)
{
	for (uint32_t i = 0; i < BP_RETURN_HINTS; i++)
		if (atomic_load(&channel->state->hints[i]))
			bp_bits_set(&channel->queue.entry->returned, i);
}

struct search {
	const struct bp_destination *channel;
	uint64_t n_found, bytes;
	uint64_t n_to_skip;
	uint32_t n_hinted;
};

static void count_word(void *context, const struct bp_visited_word *visited)
{
	struct search *search = context;

	if (bp_returned_to(search->channel, visited->word)) {
		search->n_found++;
		search->bytes += bp_buffer_capacity(search->channel->queue.region, visited->index);
	}
}

static void hint_word(void *context, const struct bp_visited_word *visited)
{
	struct search *search = context;

	if (bp_returned_to(search->channel, visited->word) &&
	    search->n_found++ >= search->n_to_skip && search->n_hinted < BP_RETURN_HINTS)
		search->n_hinted += add_hint(search->channel, visited->word_id);
}

/*
 * Walks the pool and gives hints to the channel's returned jobs. True if each got one. Each walk
 * starts further on than the last, so that the same jobs do not always come first.
 */
static bool hint_all(const struct bp_destination *channel)
{
	struct search search = { .channel = channel,
				 .n_to_skip = bp_load_relaxed(&channel->state->n_to_skip) };

	BP_KILL_POINT("message.refilling");
	bp_walk(channel->queue.region, hint_word, &search);

	const uint64_t n_passed = search.n_to_skip + search.n_hinted;
	bp_store_relaxed(&channel->state->n_to_skip,
			 n_passed < search.n_found ? (uint32_t)n_passed : 0);
	return search.n_hinted == search.n_found;
}

/*
 * The overflow bit stays set until all jobs have hints, so that a stop in a walk hides none. One
 * that was returned behind the walk has no hint yet, and a last walk finds it.
 */
static void refill_hints(const struct bp_destination *channel)
{
	_Atomic uint64_t *mask = &channel->queue.entry->returned;

	/* Hints that are full without their bits would otherwise leave no room for ever. */
	bp_returned_repair_hints(channel);
	if (hint_all(channel)) {
		atomic_fetch_and(mask, ~OVERFLOW);
		if (!hint_all(channel))
			atomic_fetch_or(mask, OVERFLOW);
	}
	atomic_fetch_add(&channel->state->n_announced, 1);

	const uint64_t bits = atomic_load(mask);
	if (bits)
		bp_wake(&channel->queue, BP_QUEUE_MESSAGE,
			bits & OVERFLOW ? SIZE_MAX : (size_t)__builtin_popcountll(bits));
}

bool bp_returned_uncover(const struct bp_destination *channel)
{
	struct search search = { .channel = channel };

	bp_walk(channel->queue.region, count_word, &search);
	if (search.n_found == 0)
		return false;
	atomic_fetch_or(&channel->queue.entry->returned, OVERFLOW);
	bp_wake(&channel->queue, BP_QUEUE_MESSAGE, search.n_found);
	return true;
}

static bool follow(const struct bp_destination *channel, uint64_t hint, struct bp_staged *returned)
{
	returned->word_id = hint & BP_WORD_ID_MASK;
	returned->at = hint ? bp_word_at(channel->queue.region, returned->word_id) : NULL;
	returned->word = returned->at ? atomic_load(returned->at) : 0;
	return bp_returned_to(channel, returned->word);
}

bool bp_returned_next(const struct bp_destination *channel, struct bp_staged *returned)
{
	_Atomic uint64_t *mask = &channel->queue.entry->returned;

	for (uint64_t bits; (bits = atomic_load(mask));) {
		if (bits == OVERFLOW) {
			refill_hints(channel);
			continue;
		}

		uint32_t place = bp_load_relaxed(&channel->state->next_hint) % BP_RETURN_HINTS;
		while (!(bits >> place & 1))
			place = (place + 1) % BP_RETURN_HINTS;
		bp_store_relaxed(&channel->state->next_hint, (place + 1) % BP_RETURN_HINTS);
		atomic_fetch_and(mask, ~(UINT64_C(1) << place));
		BP_KILL_POINT("message.hint_chosen");

		const uint64_t hint = atomic_exchange(&channel->state->hints[place], 0);
		BP_KILL_POINT("message.hint_taken");
		if (follow(channel, hint, returned))
			return true;
	}
	return false;
}

struct bp_returned_totals bp_returned_measure(const struct bp_destination *channel)
{
	const struct bp_region *region = channel->queue.region;
	const uint64_t bits = atomic_load(&channel->queue.entry->returned);
	struct search search = { .channel = channel };
	struct bp_staged job;

	if (bits & OVERFLOW)
		bp_walk(region, count_word, &search);
	for (uint32_t i = 0; bits && !(bits & OVERFLOW) && i < BP_RETURN_HINTS; i++)
		if (follow(channel, atomic_load(&channel->state->hints[i]), &job))
			count_word(&search,
				   &(struct bp_visited_word){
					   job.word_id, job.word,
					   bp_word_record(region, job.word_id, job.word) });
	return (struct bp_returned_totals){ search.n_found, search.bytes };
}

static void drop_word(void *context, const struct bp_visited_word *visited)
{
	const struct search *search = context;

	if (bp_returned_to(search->channel, visited->word))
		bp_ref_drop(search->channel->queue.region, visited->word_id, visited->word);
}

void bp_returned_drain(const struct bp_destination *channel)
{
	if (atomic_exchange(&channel->queue.entry->returned, 0))
		bp_walk(channel->queue.region, drop_word, &(struct search){ .channel = channel });
}
