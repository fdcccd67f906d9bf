#include "shm/share/queue.h"

#include "shm/sync/killpoint.h"

/* A slot is lap:26 | full:1 | ref:37. The lap keeps a stalled process from using it late. */
#define LAP_SHIFT 38
#define SLOT_FULL (UINT64_C(1) << 37)

/* Head and tail lag by one at most; only damage makes a caller advance them this often. */
#define ADVANCES_MAX (1U << 20)

#define LOOK_AHEAD 2U

static_assert(BP_RING_SLOTS_MAX == BP_TICKET_MASK + 1, "a ticket names a slot");

static uint64_t ring_size(const struct bp_queue *queue)
{
	return UINT64_C(1) << queue->ring_shift;
}

static _Atomic uint64_t *slot_at(const struct bp_queue *queue, uint64_t position)
{
	return &queue->ring[position & (ring_size(queue) - 1)];
}

static uint64_t empty_at(const struct bp_queue *queue, uint64_t position)
{
	return position >> queue->ring_shift << LAP_SHIFT;
}

static bool is_full_at(const struct bp_queue *queue, uint64_t slot, uint64_t position)
{
	return (slot & ~BP_WORD_ID_MASK) == (empty_at(queue, position) | SLOT_FULL);
}

/* The payload of the word that is queued at a position. */
static uint64_t ticket_at(const struct bp_queue *queue, uint64_t position)
{
	return BP_WORD_QUEUED | (uint64_t)queue->channel << BP_TICKET_BITS |
	       (position & BP_TICKET_MASK);
}

static bool has_ticket(const struct bp_queue *queue, uint64_t word, uint64_t position)
{
	return (word & (BP_WORD_QUEUED | (bp_slot_bits(1) - 1))) == ticket_at(queue, position);
}

bool bp_queue_init(struct bp_queue *queue, struct bp_region *region, uint32_t channel)
{
	const uint32_t capacity = bp_load_relaxed(&region->channels[channel].capacity);

	*queue = (struct bp_queue){
		.region = region,
		.entry = &region->channels[channel],
		.ring = bp_channel_ring(region, channel),
		.channel = channel,
		.capacity = capacity,
		.ring_shift = bp_log2_up(capacity),
	};
	return capacity >= 1 && capacity <= BP_RING_SLOTS_MAX;
}

static void empty_slot(const struct bp_queue *queue, uint64_t position, uint64_t slot)
{
	bp_cas(slot_at(queue, position), slot, empty_at(queue, position + ring_size(queue)));
}

/* The word that a full slot shows; or false, and the slot emptied, if it has been received. */
static bool still_queued(const struct bp_queue *queue, uint64_t position, uint64_t slot,
			 struct bp_staged *queued)
{
	queued->word_id = slot & BP_WORD_ID_MASK;
	queued->at = bp_word_at(queue->region, queued->word_id);
	queued->word = queued->at ? atomic_load(queued->at) : 0;
	if (has_ticket(queue, queued->word, position))
		return true;
	empty_slot(queue, position, slot);
	return false;
}

static bool occupied(const struct bp_queue *queue, uint64_t position)
{
	const uint64_t slot = atomic_load(slot_at(queue, position));
	struct bp_staged queued;

	return is_full_at(queue, slot, position) && still_queued(queue, position, slot, &queued);
}

static int find_tail(const struct bp_queue *queue, uint64_t *position)
{
	for (unsigned n_advances = 0; n_advances < ADVANCES_MAX;) {
		const uint64_t tail = atomic_load(&queue->entry->tail);

		if (occupied(queue, tail - queue->capacity))
			return -EAGAIN;

		const uint64_t slot = atomic_load(slot_at(queue, tail));
		if (slot == empty_at(queue, tail)) {
			*position = tail;
			return 0;
		}
		if (!is_full_at(queue, slot, tail - ring_size(queue)))
			n_advances += bp_cas(&queue->entry->tail, tail, tail + 1);
		else if (occupied(queue, tail - ring_size(queue)))
			return -EAGAIN;
	}
	return bp_region_damage(queue->region, "a channel's ring");
}

struct head {
	uint64_t position, slot;
	struct bp_staged queued;
};

/* Starts the misses that receiving will meet, so that they overlap: the sender has these lines. */
static void prefetch_word(const struct bp_queue *queue, uint64_t position, uint64_t slot)
{
	const struct bp_region *region = queue->region;
	const uint64_t number = slot & BP_INDEX_MASK;

	if (is_full_at(queue, slot, position))
		bp_prefetch_for_write(slot & BP_WORD_ID_CELL ? region->cells + number
							     : &region->records[number].word);
}

static int find_head(const struct bp_queue *queue, struct head *head)
{
	for (unsigned n_advances = 0; n_advances < ADVANCES_MAX;) {
		const uint64_t position = atomic_load(&queue->entry->head);
		const uint64_t slot = atomic_load(slot_at(queue, position));

		if (slot == empty_at(queue, position))
			return -EAGAIN;
		prefetch_word(queue, position, slot);
		bp_prefetch_for_write(slot_at(queue, position));
		if (is_full_at(queue, slot, position) &&
		    still_queued(queue, position, slot, &head->queued)) {
			head->position = position;
			head->slot = slot;
			return 0;
		}
		n_advances += bp_cas(&queue->entry->head, position, position + 1);
	}
	return bp_region_damage(queue->region, "a channel's ring");
}

static bool publish(const struct bp_queue *queue, uint64_t position, bp_word_id word_id)
{
	const uint64_t empty = empty_at(queue, position);

	BP_KILL_POINT("send.ticketed");
	if (!bp_cas(slot_at(queue, position), empty, empty | SLOT_FULL | word_id))
		return false;
	BP_KILL_POINT("send.published");
	bp_cas(&queue->entry->tail, position, position + 1);
	BP_KILL_POINT("send.advanced");
	return true;
}

/*
 * Queues a word that is staged, or that has the ticket of a slot which another sender won. A
 * receiver that stalled for a whole round of tickets may take such a word before it is published:
 * then it has been sent, once.
 */
static int push_staged(const struct bp_queue *queue, struct bp_staged *staged, uint64_t flags)
{
	for (;;) {
		uint64_t position = 0;
		const int r = find_tail(queue, &position);

		if (r < 0)
			return bp_ref_unstage(queue->region, staged) ? r : 0;

		const uint64_t ticketed = bp_word_make(staged->word, queue->region->slot_bits,
						       flags | ticket_at(queue, position));
		if (!bp_ref_move(staged->at, staged->word, ticketed) ||
		    publish(queue, position, staged->word_id))
			return 0;
		staged->word = ticketed;
	}
}

static int set_range(const struct bp_region *region, const struct bp_staged *staged,
		     const struct bp_range *range)
{
	struct bp_aux_record *aux = bp_word_aux(region, staged->word_id);
	const int r = bp_region_populate(region, aux, sizeof(*aux));

	if (r < 0)
		bp_ref_unstage(region, staged);
	else
		bp_store_relaxed(&aux->range, (uint64_t)range->offset << 32 | range->size);
	BP_KILL_POINT("send.ranged");
	return r;
}

static bp_noinline int push_any(const struct bp_queue *queue, uint64_t handle,
				const struct bp_range *range, struct bp_effect *effect)
{
	struct bp_staged staged;

	int r = bp_ref_stage(queue->region, handle, &staged, effect);
	if (r == 0 && range)
		r = set_range(queue->region, &staged, range);
	return r < 0 ? r : push_staged(queue, &staged, range ? BP_WORD_RANGED : 0);
}

/* The only reference to an unshared buffer needs no staging: no other thread can be moving it. */
static int push_at(const struct bp_queue *queue, uint64_t position, uint64_t handle,
		   const struct bp_range *range, struct bp_effect *effect)
{
	const struct bp_region *region = queue->region;
	const uint64_t index = bp_handle_index(handle);
	struct bp_staged only = { index, &region->records[index].word,
				  bp_word_make(handle, region->slot_bits,
					       ticket_at(queue, position)) };

	if (range || bp_buffer_handle(region, index, handle) != handle ||
	    !bp_cas(only.at, bp_word_make(handle, region->slot_bits, 1), only.word))
		return push_any(queue, handle, range, effect);
	return publish(queue, position, index) ? 0 : push_staged(queue, &only, 0);
}

int bp_queue_push(const struct bp_queue *queue, uint64_t handle, const struct bp_range *range,
		  struct bp_effect *effect)
{
	const uint64_t index = bp_handle_index(handle);
	uint64_t position = 0;

	if (!bp_record_exists(queue->region, index))
		return -ESTALE;

	int r = find_tail(queue, &position);
	if (r < 0) {
		const int unheld = bp_ref_check(queue->region, handle);

		return unheld < 0 ? unheld : r;
	}

	const uint64_t bytes = bp_buffer_capacity(queue->region, index);
	r = push_at(queue, position, handle, range, effect);
	if (r == 0)
		effect->bytes -= (int64_t)bytes;
	return r;
}

static void prefetch_beyond(const struct bp_queue *queue, const struct head *head)
{
	const struct bp_region *region = queue->region;
	const uint64_t later = head->position + LOOK_AHEAD;
	const bp_word_id word_id = head->queued.word_id;

	if (!(word_id & BP_WORD_ID_CELL))
		__builtin_prefetch(bp_index_data(region, word_id,
						 (uint32_t)bp_buffer_capacity(region, word_id)));
	prefetch_word(queue, later, bp_load_relaxed(slot_at(queue, later)));
}

/*
 * Takes the oldest word, and returns what it was in `taken`. It is left staged if `stage` is set or
 * it has a range, and else as one ordinary reference.
 */
static inline int take(const struct bp_queue *queue, bool stage, struct bp_staged *taken)
{
	struct head head = { 0 };
	uint64_t word, payload;
	bool shown;

	do {
		const int r = find_head(queue, &head);

		if (r < 0)
			return r;
		prefetch_beyond(queue, &head);
		word = head.queued.word;
		payload = stage || word & BP_WORD_RANGED ? BP_FORM_STAGED : 1;
		shown = atomic_load(slot_at(queue, head.position)) == head.slot;
		BP_KILL_POINT("receive.chosen");
	} while (!shown || !bp_cas(head.queued.at, word,
				   bp_word_make(word, queue->region->slot_bits,
						(word & BP_WORD_SHARED) | payload)));

	BP_KILL_POINT("receive.taken");
	empty_slot(queue, head.position, head.slot);
	BP_KILL_POINT("receive.emptied");
	bp_cas(&queue->entry->head, head.position, head.position + 1);
	BP_KILL_POINT("receive.advanced");
	*taken = head.queued;
	return 0;
}

static uint64_t as_staged(const struct bp_queue *queue, uint64_t word)
{
	return bp_word_make(word, queue->region->slot_bits,
			    (word & BP_WORD_SHARED) | BP_FORM_STAGED);
}

int bp_queue_pop(const struct bp_queue *queue, struct bp_message *message)
{
	const struct bp_region *region = queue->region;
	struct bp_staged taken;

	const int r = take(queue, false, &taken);
	if (r < 0)
		return r;
	*message = (struct bp_message){
		.word_id = taken.word_id,
		.index = bp_word_record(region, taken.word_id, taken.word),
		.ranged = taken.word & BP_WORD_RANGED,
	};

	/* Only while the word is this thread's alone is the range surely this message's. */
	if (bp_unlikely(message->ranged)) {
		const uint64_t range = bp_load_relaxed(&bp_word_aux(region, taken.word_id)->range);

		message->range = (struct bp_range){ (uint32_t)(range >> 32), (uint32_t)range };
		taken.word = as_staged(queue, taken.word);
		bp_ref_unstage(region, &taken);
	}
	return 0;
}

void bp_queue_drain(const struct bp_queue *queue)
{
	struct bp_staged taken;

	/* Senders that come later see the removal, and drain for themselves. */
	for (uint32_t n = 0;
	     n < queue->capacity + BP_CLIENT_SLOTS && take(queue, true, &taken) == 0; n++)
		bp_ref_drop(queue->region, taken.word_id, as_staged(queue, taken.word));
}

bool bp_queue_ready(const struct bp_queue *queue, enum bp_queue_event event)
{
	struct head head;
	uint64_t position;

	return bp_queue_removed(queue) ||
	       (event == BP_QUEUE_MESSAGE ? find_head(queue, &head)
					  : find_tail(queue, &position)) != -EAGAIN;
}

bool bp_queue_shows(struct bp_region *region, bp_word_id word_id, uint64_t word)
{
	struct bp_queue queue;

	if (bp_word_channel(word) >= atomic_load(&region->header->n_channels) ||
	    !bp_queue_init(&queue, region, bp_word_channel(word)))
		return false;

	const uint64_t slot = atomic_load(slot_at(&queue, word));
	const uint64_t position =
		slot >> LAP_SHIFT << queue.ring_shift | (word & (ring_size(&queue) - 1));
	return slot & SLOT_FULL && (slot & BP_WORD_ID_MASK) == word_id &&
	       has_ticket(&queue, word, position);
}

bool bp_queue_check(const struct bp_queue *queue)
{
	const uint64_t head = atomic_load(&queue->entry->head);
	const uint64_t tail = atomic_load(&queue->entry->tail);
	const uint64_t size = ring_size(queue);

	/* A process that died may have left either of them one behind. */
	if (tail + 1 - head > queue->capacity + 2U)
		return false;
	for (uint64_t position = head; position != head + size; position++) {
		const uint64_t slot = atomic_load(slot_at(queue, position));
		const bool queued = position - head < tail - head && tail + 1 != head;
		const bool full = is_full_at(queue, slot, position);
		const bool as_expected = queued ? full : slot == empty_at(queue, position);
		const bool passed = position == head && (slot == empty_at(queue, position + size) ||
							 is_full_at(queue, slot, position + size));

		if (!as_expected && !passed && !(position == tail && full))
			return false;
	}
	return true;
}
