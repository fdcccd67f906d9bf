#include "shm/share/queue-batch.h"

#include "shm/share/queue-steps.h"
#include "shm/sync/killpoint.h"

#define SLOTS_PER_LINE 8U

/*
 * Advances the head or tail to `to`. Others may have moved it part of the way meanwhile, or
 * further.
 */
static void advance(_Atomic uint64_t *counter, uint64_t from, uint64_t to)
{
	while (!atomic_compare_exchange_strong(counter, &from, to) && (int64_t)(to - from) > 0)
		;
}

static void prefetch_slots(const struct bp_queue *queue, uint64_t first, unsigned n)
{
	for (unsigned i = 0; i < n + SLOTS_PER_LINE - 1; i += SLOTS_PER_LINE)
		bp_prefetch_for_write(bp_queue_slot(queue, first + BP_MIN(i, n - 1)));
}

/* Whether this position's slot and the following one are an aligned pair, for bp_cas_pair(). */
static bool starts_pair(const struct bp_queue *queue, uint64_t position)
{
	return BP_HAVE_CAS_PAIR && position % 2 == 0 && queue->ring_shift > 0;
}

/*
 * How many of the `n` positions from `tail` on can be sent to: their slots are empty, and they are
 * within the channel's capacity.
 */
static unsigned count_room(const struct bp_queue *queue, uint64_t tail, unsigned n)
{
	const bool whole_ring = queue->capacity == bp_queue_ring_size(queue);

	for (unsigned i = 0; i < n; i++) {
		const uint64_t position = tail + i, oldest = position - queue->capacity;

		if (atomic_load(bp_queue_slot(queue, position)) !=
			    bp_queue_empty_at(queue, position) ||
		    (!whole_ring &&
		     bp_queue_is_full_at(queue, atomic_load(bp_queue_slot(queue, oldest)), oldest)))
			return i;
	}
	return n;
}

static uint64_t ticketed(const struct bp_queue *queue, uint64_t handle, uint64_t position)
{
	return bp_word_make(handle, queue->region->slot_bits, bp_queue_ticket(queue, position));
}

/*
 * The first step of a batched send: marks each buffer's state word as QUEUED at its position from
 * `tail` on. Stops at a buffer that is shared or not held exactly once. Returns how many it marked,
 * and fills in their `capacities`.
 */
static unsigned give_tickets(const struct bp_queue *queue, uint64_t tail, const uint64_t *handles,
			     unsigned n, uint64_t *capacities)
{
	const struct bp_region *region = queue->region;

	for (unsigned i = 0; i < n; i++) {
		const uint64_t handle = handles[i], index = bp_handle_index(handle);

		if (!bp_record_exists(region, index) ||
		    bp_buffer_handle(region, index, handle) != handle)
			return i;
		capacities[i] = bp_buffer_capacity(region, index);
		if (!bp_cas(&region->records[index].word,
			    bp_word_make(handle, region->slot_bits, 1),
			    ticketed(queue, handle, tail + i)))
			return i;
		BP_KILL_POINT("batch.ticketed");
	}
	return n;
}

/*
 * Commits a batched send: points the ring slots from `tail` on at the QUEUED words. Stops at a slot
 * that another sender has filled first, and returns how many it filled.
 */
static unsigned fill_slots(const struct bp_queue *queue, uint64_t tail, const uint64_t *handles,
			   unsigned n)
{
	unsigned i = 0;

	while (i < n) {
		_Atomic uint64_t *slot = bp_queue_slot(queue, tail + i);
		const uint64_t empty = bp_queue_empty_at(queue, tail + i),
			       full = empty | BP_SLOT_FULL;

		if (i + 1 < n && starts_pair(queue, tail + i) &&
		    bp_cas_pair(slot, empty, empty, full | bp_handle_index(handles[i]),
				full | bp_handle_index(handles[i + 1])))
			i += 2;
		else if (bp_cas(slot, empty, full | bp_handle_index(handles[i])))
			i++;
		else
			break;
		BP_KILL_POINT("batch.published");
	}
	return i;
}

/*
 * Makes a QUEUED word HELD again, after another sender has won its ring slot. Returns false if a
 * receiver has taken the word all the same. Tickets repeat every 2^16 messages, so a receiver that
 * was stopped for that long can mistake the word for an earlier message.
 */
static bool take_back(const struct bp_queue *queue, uint64_t handle, uint64_t position)
{
	const uint64_t index = bp_handle_index(handle);

	return bp_ref_unstage(queue->region,
			      &(struct bp_staged){ index, &queue->region->records[index].word,
						   ticketed(queue, handle, position) });
}

unsigned bp_queue_push_batch(const struct bp_queue *shared_queue, const uint64_t *handles, size_t n,
			     struct bp_effect *effect)
{
	/*
	 * Work on a local copy of the queue, which the compiler can keep in registers. It would
	 * reload the original's fields after each atomic operation.
	 */
	const struct bp_queue copy = *shared_queue, *queue = &copy;
	const unsigned n_wanted = (unsigned)BP_MIN(BP_MIN(n, BP_QUEUE_BATCH_MAX), queue->capacity);
	uint64_t capacities[BP_QUEUE_BATCH_MAX];
	uint64_t tail = 0;

	if (bp_queue_find_tail(shared_queue, &tail) < 0)
		return 0;
	prefetch_slots(queue, tail, n_wanted);

	const unsigned n_ticketed =
		give_tickets(queue, tail, handles, count_room(queue, tail, n_wanted), capacities);
	unsigned n_sent = fill_slots(queue, tail, handles, n_ticketed);
	if (n_sent > 0)
		advance(&queue->entry->tail, tail, tail + n_sent);

	for (unsigned i = 0; i < n_ticketed; i++) {
		if (i < n_sent || !take_back(queue, handles[i], tail + i)) {
			effect->bytes -= (int64_t)capacities[i];
			n_sent += i == n_sent;
		}
	}
	return n_sent;
}

/* Copies the full slots from the head on, and starts to fetch their records. */
static unsigned read_slots(const struct bp_queue *queue, uint64_t head, uint64_t *slots, unsigned n)
{
	const struct bp_region *region = queue->region;

	for (unsigned i = 0; i < n; i++) {
		slots[i] = atomic_load(bp_queue_slot(queue, head + i));
		if (!bp_queue_is_full_at(queue, slots[i], head + i) || slots[i] & BP_WORD_ID_CELL ||
		    !bp_record_exists(region, slots[i] & BP_INDEX_MASK))
			return i;
		bp_prefetch_for_write(&region->records[slots[i] & BP_INDEX_MASK]);
	}
	return n;
}

/*
 * Commits a batched receive: makes the state word of each message in `slots` HELD by the caller,
 * and returns how many it took. It stops at a word that another receiver has taken, or that is
 * ranged or shared.
 */
static unsigned take_words(const struct bp_queue *queue, uint64_t head, const uint64_t *slots,
			   unsigned n, struct bp_buffer *buffers)
{
	const struct bp_region *region = queue->region;

	for (unsigned i = 0; i < n; i++) {
		const uint64_t index = slots[i] & BP_INDEX_MASK;
		_Atomic uint64_t *at = &region->records[index].word;
		const uint64_t word = atomic_load(at);

		if (!bp_queue_has_ticket(queue, word, head + i) ||
		    word & (BP_WORD_RANGED | BP_WORD_SHARED) ||
		    atomic_load(bp_queue_slot(queue, head + i)) != slots[i] ||
		    !bp_cas(at, word, bp_word_make(word, region->slot_bits, 1)))
			return i;
		BP_KILL_POINT("batch.taken");
		buffers[i] = bp_buffer_describe(region, index);
		__builtin_prefetch(buffers[i].data);
	}
	return n;
}

/*
 * Empties the ring slots of the messages that a batch has received. Anyone may have emptied one
 * already, and its compare-and-swap then fails harmlessly.
 */
static void empty_slots(const struct bp_queue *queue, uint64_t head, const uint64_t *slots,
			unsigned n)
{
	for (unsigned i = 0; i < n; i++) {
		const uint64_t empty =
			bp_queue_empty_at(queue, head + i + bp_queue_ring_size(queue));

		if (i + 1 < n && starts_pair(queue, head + i) &&
		    bp_cas_pair(bp_queue_slot(queue, head + i), slots[i], slots[i + 1], empty,
				empty))
			i++;
		else
			bp_queue_empty_slot(queue, head + i, slots[i]);
		BP_KILL_POINT("batch.emptied");
	}
}

unsigned bp_queue_pop_batch(const struct bp_queue *shared_queue, struct bp_buffer *buffers,
			    size_t n)
{
	const struct bp_queue copy = *shared_queue, *queue = &copy;
	const uint64_t head = atomic_load(&queue->entry->head);
	uint64_t slots[BP_QUEUE_BATCH_MAX];

	const unsigned n_full =
		read_slots(queue, head, slots, (unsigned)BP_MIN(n, BP_QUEUE_BATCH_MAX));
	if (n_full == 0)
		return 0;
	prefetch_slots(queue, head, n_full);

	const unsigned n_taken = take_words(queue, head, slots, n_full, buffers);
	empty_slots(queue, head, slots, n_taken);
	if (n_taken > 0)
		advance(&queue->entry->head, head, head + n_taken);
	return n_taken;
}
