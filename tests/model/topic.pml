/*
 * A topic: shm/message/topic.c, subscriber.c and envelope.c, with their part of the sweep. Two
 * publishers send one message each, and a subscriber joins at any time. The tail is worked out
 * from the slots, since anyone advances it as in channel.pml.
 *
 * Shown: a lossless subscriber gets every message from its joining on, in order; any subscriber
 * gets the message of the position that it reads; no reference is dropped twice or while its
 * message is needed; and nothing is left over, whoever dies where.
 */
#include "mortal.pml"

#define SWEEP_IGNORES_RING 1
#define SWEEP_SPARES_CLAIMED 2
#define TRIM_IGNORES_POSITION 3
#define CURSORS_BEFORE_TAIL 4
#define NO_SECOND_LOOK 5
#define MARK_WITHOUT_LOOK 6

#define N_PUBLISHERS 2
#define SUBSCRIBER 3
#define DAEMON 4
#define N_ENVELOPES 2

/* An owner is state | position << 3 | client. */
#define LOOSE 0
#define CLAIMED 64
#define PUBLISHED 128
#define published_at(position) (PUBLISHED | (position) << 3)
#define is_published(value, position) (((value) & ~7) == published_at(position))

/* Where a message's reference is; envelope `e` is ENCLOSED + e. */
#define OWN 0
#define DROPPED 1
#define ENCLOSED 2

byte CAPACITY, LOSSY;

byte owner[N_ENVELOPES], content[N_ENVELOPES];
byte place[N_PUBLISHERS + 1];
byte slot[2]; /* (position + 1) << 2 | envelope */
byte head, cursor;
bool member;
byte history[N_PUBLISHERS]; /* the model's own: which message got each position */
byte unswept, n_finished;

#define slot_of(position) slot[(position) % CAPACITY]
#define names(value, position) ((value) >> 2 == (position) + 1)
#define true_tail ((slot[0] > slot[1] -> slot[0] : slot[1]) >> 2)

inline discard(e)
{
	step; may_die();
	when(place[content[e]] == ENCLOSED + e, place[content[e]] = DROPPED);
	store(owner[e], LOOSE)
}

/* From the head, which is in `at`, to before `limit`. */
inline trim_range()
{
	do
	:: at >= limit -> break
	:: else ->
		load(seen, slot_of(at));
		when(!names(seen, at), break);
		victim = seen & 3;
		load(seen, owner[victim]);
		if
		:: is_published(seen, at) || (FLAW == TRIM_IGNORES_POSITION && seen & PUBLISHED) ->
			swap(owner[victim], seen, CLAIMED | me);
			seen = 0;
			when(ok, discard(victim))
		:: else
		fi;
		at++
	od;
	seen = 0; victim = 0; limit = 0;
	store(head, (head < at -> at : head));
	at = 0
}

/* With `evict`, only a lossless subscriber counts. */
inline trim(evict)
{
	load(at, head);
	when(FLAW != CURSORS_BEFORE_TAIL, load(limit, true_tail));
	load(seen, member && !(evict && LOSSY));
	if
	:: seen -> load(seen, cursor); when(FLAW == CURSORS_BEFORE_TAIL || seen < limit, limit = seen)
	:: else -> when(FLAW == CURSORS_BEFORE_TAIL, load(limit, true_tail))
	fi;
	seen = 0;
	trim_range()
}

/* Sets `tail` and `old`, and `ok` if there is room. */
inline find_room()
{
	load(tail, true_tail);
	old = slot_of(tail);
	load(ok, tail < head + CAPACITY);
	when(!ok, trim(true); load(ok, tail < head + CAPACITY))
}

active [N_PUBLISHERS] proctype publisher()
{
	byte me = _pid + 1, seen, at, limit, victim, tail, old, e;
	bool ok;

	atomic {
		step;
		find_room();
		when(!ok, goto refused);
		step; may_die();
		e = (owner[0] == LOOSE -> 0 : 1);
		owner[e] = CLAIMED | me;
		store(content[e], me);
		store(place[me], ENCLOSED + e);
		do
		:: load(ok, slot_of(tail) == old || FLAW == MARK_WITHOUT_LOOK);
			if
			:: ok ->
				store(owner[e], published_at(tail) | me);
				swap_and(slot_of(tail), old, (tail + 1) << 2 | e, history[tail] = me);
				when(ok, break);
				store(owner[e], CLAIMED | me)
			:: else
			fi;
			find_room();
			when(!ok, store(place[me], OWN); store(owner[e], LOOSE); goto refused)
		od;
		tail = 0; old = 0; e = 0;
		trim(false);
		goto finished;
dead:
		unswept = unswept | 1 << me;
refused:
		when(place[me] == OWN, place[me] = DROPPED);
finished:
		seen = 0; at = 0; limit = 0; victim = 0; tail = 0; old = 0; e = 0; ok = false;
		n_finished++
	}
}

active proctype subscriber()
{
	byte me = SUBSCRIBER, seen, at, limit, victim, position, message;
	bool ok;

	atomic {
		load(position, true_tail);
		store(cursor, position);
		store(member, true);
		load(position, true_tail);
		store(cursor, position);
		do
		:: load(seen, slot_of(position));
			when(seen >> 2 <= position, break);
			victim = seen & 3;
			ok = names(seen, position);
			seen = 0;
			when(ok, load(ok, is_published(owner[victim], position)));
			when(ok, load(message, content[victim]); load(ok, place[message] != DROPPED));
			when(ok && FLAW != NO_SECOND_LOOK, load(ok, is_published(owner[victim], position)));
			assert(ok || LOSSY);
			assert(!ok || message == history[position]);
			message = 0; victim = 0;
			position++;
			store(cursor, position)
		od;
		seen = 0; position = 0;
		store(member, false);
		trim(false);
		goto finished;
dead:
		unswept = unswept | 1 << me;
finished:
		seen = 0; at = 0; limit = 0; victim = 0; position = 0; message = 0; ok = false;
		n_finished++
	}
}

/* After its death, the next daemon sweeps what it had claimed too. */
active proctype daemon()
{
	byte me = DAEMON, seen, at, limit, victim, swept, e;
	bool ok;

	atomic {
		goto idle;
dead:
		unswept = unswept | 1 << me;
idle:
		seen = 0; at = 0; limit = 0; victim = 0; swept = 0; e = 0; ok = false;
end:
		await(unswept);
		swept = unswept;
		for (e : 0 .. N_ENVELOPES - 1) {
			load(seen, owner[e]);
			ok = seen != LOOSE && swept & 1 << (seen & 7) &&
			     !(FLAW == SWEEP_SPARES_CLAIMED && seen & CLAIMED);
			when(ok && seen & PUBLISHED && FLAW != SWEEP_IGNORES_RING,
			     load(ok, slot_of(seen >> 3 & 7) != (((seen >> 3 & 7) + 1) << 2 | e)));
			when(ok, swap(owner[e], seen, CLAIMED | me));
			seen = 0;
			when(ok, discard(e))
		}
		e = 0;
		when(swept & 1 << SUBSCRIBER, store(member, false));
		trim(false);
		step;
		unswept = unswept & ~swept;
		goto idle
	}
}

active proctype inspector()
{
	atomic {
		setting(FLAW); setting(DEATHS); setting(CAPACITY); setting(LOSSY);
		await(n_finished == N_PUBLISHERS + 1 && !unswept);
		assert(place[1] == DROPPED && place[2] == DROPPED);
		assert(owner[0] == LOOSE && owner[1] == LOOSE)
	}
}
