/*
 * The map of envelopes in use: shm/message/envelope-map.h, with one word of two envelopes.
 *
 * Shown: however two processes that free and two that claim interleave, a claim finds every
 * envelope that is free afterwards. After a death that is so once the sweep has repaired the map.
 */
#include "mortal.pml"

#define UNMARK_BEFORE_FREEING 1
#define MARK_AFTER_LOOK 2
#define NO_SECOND_LOOK 3
#define SWEEP_KEEPS_MARKS 4

#define N 2
#define ALL 3

byte used = ALL, marks; /* a bit for each envelope */
bool is_full;
bool started;
byte n_finished;

inline unmark(bits)
{
	store(marks, marks & ~bits);
	store(is_full, false)
}

active [N] proctype freer()
{
	byte me = _pid + 1;
	bool ok;

	atomic {
		await(started);
		when(FLAW == UNMARK_BEFORE_FREEING, unmark(me));
		store(used, used & ~me);
		when(FLAW != UNMARK_BEFORE_FREEING, unmark(me));
dead:
		n_finished++
	}
}

active [N] proctype claimer()
{
	byte me = _pid + 1, seen, one;
	bool ok;

	atomic {
		await(started);
		do
		:: load(seen, is_full);
			when(seen, break);
			load(seen, marks);
			if
			:: seen == ALL ->
				store(is_full, true);
				load(seen, marks);
				when(seen != ALL && FLAW != NO_SECOND_LOOK, store(is_full, false));
				break
			:: else
			fi;
			one = (seen & 1 -> 2 : 1);
			when(FLAW != MARK_AFTER_LOOK, store(marks, marks | one));
			step;
			may_die();
			when(!(used & one), used = used | one; break);
			when(FLAW == MARK_AFTER_LOOK, store(marks, marks | one))
		od;
dead:
		seen = 0; one = 0; ok = false;
		n_finished++
	}
}

active proctype inspector()
{
	atomic {
		setting(FLAW); setting(DEATHS);
		started = true;
		await(n_finished == 2 * N);
		if
		:: n_deaths > 0 && FLAW != SWEEP_KEEPS_MARKS ->
			marks = marks & used;
			is_full = is_full && marks == ALL
		:: else
		fi;
		assert(!(marks & ~used) && (used == ALL || !is_full))
	}
}
