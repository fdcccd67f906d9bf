/*
 * Sending and receiving: shm/share/queue.c, with the sweep of shm/manage/sweep.c. Functions keep their names.
 *
 * Shown: a message is received once at most, and in order; a sweep never releases one that was
 * sent; a failed send leaves the sender its buffer; nothing is left to the dead; and the ring
 * passes bp_queue_check() and has all its room, whether or not the dead have been swept.
 */
#include "mortal.pml"

#define SWEEP_IGNORES_RING 1
#define SWEEP_SPARES_QUEUED 2
#define NOBODY_HELPS_EMPTY 3
#define SLOT_WITHOUT_LAP 4

byte RING, CAPACITY; /* slots, 4 at most, and messages */
/* With 16 they never wrap. With as many as slots they do on every lap, as in the longest channel. */
byte TICKETS;

#define CLIENTS 3
#define BUFFERS 3
#define NONE 255
#define FIRST RING /* the first position, so that none is negative */

/* A state word is ticket:4 | holder:2 | state:2. */
#define FREE 0
#define HELD(holder) ((holder) << 2 | 1)
#define STAGED(holder) ((holder) << 2 | 2)
#define QUEUED(holder, position) ((position) % TICKETS << 4 | (holder) << 2 | 3)
#define holder_of(word) ((word) >> 2 & 3)
#define is_queued(word) (((word) & 3) == 3)
#define has_ticket(word, position) (is_queued(word) && (word) >> 4 == (position) % TICKETS)

/* A slot is lap:5 | full:1 | buffer:2. */
#define FULL 4
#define slot_at(position) ring[(position) % RING]
#define empty_at(position) (FLAW == SLOT_WITHOUT_LAP -> 0 : (position) / RING << 3)
#define is_full_at(slot, position) (((slot) & ~3) == (empty_at(position) | FULL))

byte words[BUFFERS], ring[4], head, tail;
byte ended, swept; /* sets of clients */

/* The model's own bookkeeping. */
bool offered[BUFFERS]; /* from the start of a send until it fails, or a receiver commits */
bool published[BUFFERS];
byte n_received, n_finished, n_rounds;
bool inspected;

#define LOCALS \
	byte position, slot, word, staged, buffer; \
	bool ok, queued

#define forget() position = 0; slot = 0; word = 0; queued = false

/* Alone, a process must come to an end; among others, it retries only when they get on. */
#define count_round() when(me == INSPECTOR, n_rounds++; assert(n_rounds < 64))

#define empty_slot(at) word = 0; swap(slot_at(at), slot, empty_at(at + RING))

/* Both set `queued`. */
inline still_queued(at)
{
	load(word, words[slot & 3]);
	queued = has_ticket(word, at);
	when(!queued && FLAW != NOBODY_HELPS_EMPTY, empty_slot(at))
}

inline occupied(at)
{
	load(slot, slot_at(at));
	when(is_full_at(slot, at), still_queued(at));
	slot = 0; word = 0
}

/* Sets `position`, or `queued` if the channel is full. */
inline find_tail()
{
	do
	:: count_round(); forget();
		load(position, tail);
		occupied(position - CAPACITY);
		when(queued, break);
		load(slot, slot_at(position));
		if
		:: slot == empty_at(position) -> break
		:: is_full_at(slot, position - RING) ->
			occupied(position - RING);
			when(queued, break)
		:: else -> slot = 0; swap(tail, position, position + 1)
		fi
	od;
	slot = 0
}

/* Sets `queued`, and with it `position`, `slot` and `word`. */
inline find_head()
{
	do
	:: count_round(); forget();
		load(position, head);
		load(slot, slot_at(position));
		when(slot == empty_at(position), break);
		when(is_full_at(slot, position), still_queued(position));
		when(queued, break);
		slot = 0;
		swap(head, position, position + 1)
	od
}

/* Sets `ok`. */
inline publish()
{
	swap_and(slot_at(position), empty_at(position), empty_at(position) | FULL | buffer,
		 published[buffer] = offered[buffer]);
	when(ok, staged = 0; buffer = 0; swap(tail, position, position + 1); ok = true)
}

/* Sets `queued` if the channel is full and the buffer is the caller's again. */
inline push_staged()
{
	do
	:: find_tail();
		when(queued, position = 0; swap(words[buffer], staged, HELD(me)); queued = ok; break);
		swap(words[buffer], staged, QUEUED(me, position));
		when(!ok, break);
		staged = QUEUED(me, position);
		publish();
		when(ok, break)
	od
}

/* Sends `buffer`, and sets it to NONE unless the channel is full. */
inline bp_queue_push()
{
	find_tail();
	if
	:: !queued ->
		offered[buffer] = true;
		if
		:: staged = QUEUED(me, position)
		:: me != INSPECTOR -> staged = STAGED(me); position = 0 /* a range, or shared */
		fi;
		swap(words[buffer], HELD(me), staged);
		assert(ok);
		ok = false;
		when(is_queued(staged), publish());
		when(!ok, push_staged())
	:: else
	fi;
	if
	:: queued -> assert(words[buffer] == HELD(me)); offered[buffer] = false
	:: else -> buffer = NONE
	fi;
	staged = 0; forget()
}

inline note_receipt()
{
	buffer = slot & 3;
	assert(offered[buffer]);
	assert(TICKETS < 16 || position == FIRST + n_received);
	offered[buffer] = false;
	published[buffer] = false;
	n_received++
}

/* With take(). Sets `buffer`, to NONE if the channel is empty. A range is not modelled. */
inline bp_queue_pop()
{
	buffer = NONE;
	do
	:: find_head();
		when(!queued, break);
		step;
		when(slot_at(position) == slot,
		     swap_and(words[slot & 3], word, HELD(me), note_receipt());
		     when(ok, empty_slot(position); slot = 0; swap(head, position, position + 1); break))
	od;
	forget()
}

#include "channel-batch.pml"

/* Client 1 sends and then receives, 2 sends, and 3 receives and passes on what it got. */
proctype client(byte me)
{
	LOCALS;
	BATCH_LOCALS;

	atomic {
		buffer = me - 1;
		when(me == 3 && !(BATCHES & 2), bp_queue_pop());
		when(me == 3 && BATCHES & 2, bp_queue_pop_batch());
		when(me == 1 && BATCHES & 1, bp_queue_push_batch(); buffer = NONE);
		when(buffer != NONE, bp_queue_push());
		when(me == 1, bp_queue_pop());
		may_die();
		goto finished;
dead:
		ended = ended | 1 << me;
finished:
		forget_batch(); staged = 0; buffer = 0; ok = false;
		n_finished++
	}
}

#define bp_queue_shows(slot, i, word) \
	((slot & FULL) && (slot & 3) == i && \
	 has_ticket(word, (slot >> 3) * RING + (word >> 4) % RING))

/* It writes once for each word, so a sweep that is killed and run again is only a slow one. */
proctype daemon()
{
	byte me = IMMORTAL, gone, i, word, slot;
	bool ok;

	atomic {
		do
		:: inspected -> break
		:: await(ended != swept) ->
			gone = ended & ~swept;
			for (i : 0 .. BUFFERS - 1) {
				load(word, words[i]);
				ok = word != FREE && (gone >> holder_of(word) & 1);
				when(ok && is_queued(word) && FLAW != SWEEP_IGNORES_RING,
				     load(slot, slot_at(word >> 4));
				     ok = !bp_queue_shows(slot, i, word) && FLAW != SWEEP_SPARES_QUEUED;
				     slot = 0);
				when(ok, swap_and(words[i], word, FREE, assert(!published[i])))
			};
			swept = swept | gone;
			gone = 0; i = 0; word = 0; ok = false
		od;
dead:
		skip
	}
}

/* `staged` and `position` become the true tail and head. */
inline bp_queue_check()
{
	staged = tail;
	do
	:: slot_at(staged) != empty_at(staged) && !is_full_at(slot_at(staged), staged - RING) ->
		staged++
	:: else -> break
	od;
	position = head;
	do
	:: position != staged && !(is_full_at(slot_at(position), position) &&
				   has_ticket(words[slot_at(position) & 3], position)) -> position++
	:: else -> break
	od;
	assert(staged - tail <= (BATCHES -> 2 : 1) && position - head <= (BATCHES -> 2 : 1));
	assert(staged >= position && staged - position <= CAPACITY);
	for (i : position .. position + RING - 1) {
		slot = slot_at(i);
		assert((i < staged -> is_full_at(slot, i) :
			slot == empty_at(i) || (i - RING >= head && is_full_at(slot, i - RING))))
	};
	staged = 0
}

/* The inspector goes through a whole lap while the sweep may be anywhere, or not have begun. */
init
{
	byte me = INSPECTOR, i;
	LOCALS;

	atomic {
		setting(FLAW); setting(DEATHS); setting(RING); setting(CAPACITY); setting(TICKETS);
		setting(BATCHES);
		head = FIRST;
		tail = FIRST;
		for (i : 0 .. RING - 1) { ring[i] = empty_at(FIRST) };
		words[0] = HELD(1);
		words[1] = HELD(2);
		when(BATCHES & 1, words[2] = HELD(1));
		for (i : 1 .. CLIENTS) { run client(i) };
		run daemon();

		await(n_finished == CLIENTS);
		bp_queue_check();
		do
		:: bp_queue_pop();
			when(buffer == NONE, break);
			words[buffer] = FREE
		od;
		for (i : 0 .. BUFFERS - 1) { assert(!published[i]) };
		for (i : 0 .. RING) {
			buffer = BUFFERS - 1;
			words[buffer] = HELD(me);
			bp_queue_push();
			assert(buffer == NONE);
			bp_queue_pop();
			assert(buffer == BUFFERS - 1)
		};
		words[BUFFERS - 1] = FREE;
		n_rounds = 0;

		await(ended == swept);
		for (i : 0 .. BUFFERS - 1) {
			word = words[i];
			assert(word == FREE ||
			       (word == HELD(holder_of(word)) && !(ended >> holder_of(word) & 1)))
		};
dead:
		inspected = true
	}
}
