/*
 * Waking one receiver for each message: shm/sync/sleepers.h and the sleep of client/endpoint/wait.c.
 * Two senders send a message each, and two receivers want one each. No sleep ever times out here.
 *
 * Shown: in the end no message is left while a receiver sleeps, whoever dies where.
 */
#include "mortal.pml"

#define FLAG_ALWAYS_CLEARED 1
#define FRESH_IGNORED 2
#define NO_SECOND_LOOK 3
#define SWEEP_WAKES_NOBODY 4

#define N_SENDERS 2
#define N_RECEIVERS 2

#define SLEEPING 1
#define FRESH 2

byte word, n_messages;
byte asleep; /* the kernel's: a bit for each receiver */
byte n_unswept, n_finished;

#define n_asleep ((asleep & 1) + (asleep >> 1 & 1))

inline wake(all)
{
	do
	:: load(seen, word);
		when(!(seen & SLEEPING), break);
		swap(word, seen, (seen & ~FRESH) + 4);
		if
		:: ok ->
			seen = (seen & ~FRESH) + 4;
			step; may_die();
			ok = !asleep || all || FLAW == FLAG_ALWAYS_CLEARED;
			if
			:: all -> asleep = 0
			:: !all && asleep & 1 -> asleep = asleep & ~1
			:: !all && asleep & 2 -> asleep = asleep & ~2
			:: else
			fi;
			when(ok, swap(word, (FLAW == FRESH_IGNORED -> word : seen), seen & ~SLEEPING));
			break
		:: else
		fi
	od;
	seen = 0; ok = false
}

active [N_SENDERS] proctype sender()
{
	byte me = _pid + 1, seen;
	bool ok;

	atomic {
		store(n_messages, n_messages + 1);
		wake(false);
		goto finished;
dead:
		n_unswept++;
finished:
		seen = 0; ok = false;
		n_finished++
	}
}

#define own_bit (1 << (me - N_SENDERS - 1))

active [N_RECEIVERS] proctype receiver()
{
	byte me = _pid + 1, seen;
	bool ok;

	atomic {
		do
		:: step; may_die();
			when(n_messages, n_messages--; break);
			store(word, word | SLEEPING | FRESH);
			seen = word;
			load(ok, n_messages && FLAW != NO_SECOND_LOOK);
			step;
			when(!ok && word == seen, asleep = asleep | own_bit);
			seen = 0; ok = false;
end:
			await(!(asleep & own_bit))
		od;
		goto finished;
dead:
		n_unswept++;
finished:
		seen = 0; ok = false;
		n_finished++
	}
}

active proctype daemon()
{
	byte me = IMMORTAL, seen;
	bool ok;

	atomic {
		skip;
dead:
end:
		await(n_unswept);
		when(FLAW != SWEEP_WAKES_NOBODY, wake(true));
		n_unswept--;
		goto dead
	}
}

active proctype inspector()
{
	atomic {
		setting(FLAW); setting(DEATHS);
		await(n_finished + n_asleep == N_SENDERS + N_RECEIVERS && !n_unswept);
		assert(!n_messages || !asleep)
	}
}
