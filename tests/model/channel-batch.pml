/*
 * Included by channel.pml: shm/share/queue-batch.c, for batches of two. One swap of a pair of slots
 * is two swaps with no step in between, and so needs no case of its own.
 */
#define HEAD_PASSES_UNTAKEN 5
#define LOSER_KEEPS_TICKETS 6

byte BATCHES; /* 1: client 1 sends a batch. 2: client 3 receives one. */

#define BATCH_LOCALS byte n, n_done, k, slots[2]
#define forget_batch() n = 0; n_done = 0; k = 0; slots[0] = 0; slots[1] = 0; forget()

/* Client 1's buffers. */
#define batched(k) (2 * (k))

#define advance(counter, to) step; may_die(); when(counter < (to), counter = (to))

inline bp_queue_push_batch()
{
	find_tail();
	do
	:: !queued && n < 2 ->
		step;
		when(slot_at(position + n) != empty_at(position + n), break);
		step;
		when(is_full_at(slot_at(position + n - CAPACITY), position + n - CAPACITY), break);
		n++
	:: else -> break
	od;
	for (k : 0 .. n - 1) {
		offered[batched(k)] = true;
		swap(words[batched(k)], HELD(me), QUEUED(me, position + k));
		assert(ok)
	};
	do
	:: n_done < n ->
		swap_and(slot_at(position + n_done), empty_at(position + n_done),
			 empty_at(position + n_done) | FULL | batched(n_done),
			 published[batched(n_done)] = offered[batched(n_done)]);
		when(!ok, break);
		n_done++
	:: else -> break
	od;
	when(n_done, advance(tail, position + n_done));
	for (k : n_done .. n - 1) {
		when(FLAW != LOSER_KEEPS_TICKETS,
		     swap(words[batched(k)], QUEUED(me, position + k), HELD(me)));
		assert(words[batched(k)] == HELD(me));
		offered[batched(k)] = false
	};
	forget_batch()
}

inline bp_queue_pop_batch()
{
	load(position, head);
	do
	:: n < 2 ->
		load(slots[n], slot_at(position + n));
		when(!is_full_at(slots[n], position + n), slots[n] = 0; break);
		n++
	:: else -> break
	od;
	do
	:: n_done < n ->
		slot = slots[n_done];
		load(word, words[slot & 3]);
		when(!has_ticket(word, position), break);
		step;
		when(slot_at(position) != slot, break);
		swap_and(words[slot & 3], word, HELD(me), note_receipt());
		when(!ok, break);
		n_done++;
		position++
	:: else -> break
	od;
	position = position - n_done;
	for (k : 0 .. n_done - 1) { slot = slots[k]; empty_slot(position + k) };
	when(n_done, advance(head, position + (FLAW == HEAD_PASSES_UNTAKEN -> 2 : n_done)));
	buffer = NONE;
	forget_batch()
}
