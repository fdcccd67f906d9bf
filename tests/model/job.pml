/*
 * Acknowledged jobs: shm/message/job.c and returned.c, with their part of the sweep. The ring is
 * channel.pml's subject, so here a queued job is taken in one step. There is one hint, so that two
 * returned jobs overflow. All senders have left.
 *
 * Shown: each job is acknowledged exactly once, whoever dies where, the daemon included; a returned
 * job can always be found; and no worker is told of a hang-up while a job is not yet done.
 */
#include "mortal.pml"

#define SWEEP_SKIPS_RETURNED 1
#define LEAVE_BEFORE_WALK 2
#define COUNT_AFTER_SWAP 3
#define HINT_EMPTIED_LAST 4
#define NO_SECOND_COUNT 5
#define OVERFLOW_FORGOTTEN 6
#define NO_WALK_BEFORE_HANG_UP 7

#define N_JOBS 2
#define N_WORKERS 2

#define QUEUED 0
#define RETURNED 1
#define DONE 2
#define HELD(who) (DONE + ((who) == INSPECTOR -> 7 : (who)))

#define HINTED 1
#define OVERFLOW 2

byte ROUNDS; /* of the first worker; the second has one */
byte RECEIVER; /* the first is a plain receiver instead, and counts nothing as in hand */

#define is_receiver() (RECEIVER && me == 1)

byte word[N_JOBS];
byte hint, mask; /* the hint holds a job's number + 1 */
byte n_announced;
byte in_hand[N_WORKERS + 1];
byte unswept; /* a bit for each dead worker */
byte n_finished;

#define set_bits(bits) store(mask, mask | (bits))
#define clear_bits(bits) store(mask, mask & ~(bits))

/* Sets `ok` if there was room. */
inline add_hint(job)
{
	load(seen, hint);
	if
	:: seen == job + 1 -> ok = true
	:: else -> seen = 0; swap(hint, 0, job + 1)
	fi;
	if
	:: ok -> seen = 0; set_bits(HINTED); ok = true
	:: else -> when(FLAW != OVERFLOW_FORGOTTEN, set_bits(OVERFLOW)); ok = false
	fi
}

inline announce(job)
{
	load(seen, mask);
	when(!(seen & OVERFLOW), add_hint(job));
	seen = 0;
	store(n_announced, n_announced + 1)
}

/* Sets `all` if every job that it found has a hint. */
inline hint_all()
{
	all = true;
	for (i : 0 .. N_JOBS - 1) {
		load(seen, word[i]);
		when(seen == RETURNED, add_hint(i); all = all && ok)
	}
	i = 0; seen = 0
}

inline refill()
{
	load(seen, hint);
	when(seen, seen = 0; set_bits(HINTED));
	hint_all();
	when(all, clear_bits(OVERFLOW); hint_all());
	all = false;
	store(n_announced, n_announced + 1)
}

/* Leaves the job's number + 1 in `taken`, or 0. */
inline take_returned()
{
	do
	:: load(seen, mask);
		if
		:: seen == 0 -> break
		:: seen == OVERFLOW -> refill()
		:: seen & HINTED ->
			seen = 0;
			clear_bits(HINTED);
			step; may_die();
			taken = hint;
			when(FLAW != HINT_EMPTIED_LAST, hint = 0);
			when(taken, swap(word[taken - 1], RETURNED, (is_receiver() -> DONE : HELD(me))));
			taken = (ok -> taken : 0);
			if
			:: taken -> break
			:: else -> when(FLAW == HINT_EMPTIED_LAST, store(hint, 0))
			fi
		fi
	od
}

inline take()
{
	when(FLAW != COUNT_AFTER_SWAP && !is_receiver(), store(in_hand[me], 1));
	take_returned();
	if
	:: !taken ->
		step; may_die();
		taken = (word[0] == QUEUED -> 1 : (word[1] == QUEUED -> 2 : 0));
		when(taken, word[taken - 1] = (is_receiver() -> DONE : HELD(me)))
	:: else
	fi;
	when(FLAW == COUNT_AFTER_SWAP && taken, store(in_hand[me], 1))
}

/* bp_channel_has_ended(), by a worker with no job in hand. */
inline check_hang_up()
{
	load(before, n_announced);
	ok = true;
	when(RECEIVER && before && FLAW != NO_WALK_BEFORE_HANG_UP,
	     load(ok, word[0] != RETURNED); when(ok, load(ok, word[1] != RETURNED)));
	when(ok, load(ok, word[0] != QUEUED && word[1] != QUEUED));
	when(ok, load(seen, mask); ok = true);
	when(ok && seen & OVERFLOW, load(ok, word[0] != RETURNED); when(ok, load(ok, word[1] != RETURNED)));
	when(ok && seen == HINTED, load(seen, hint); load(ok, !seen || word[seen - 1] != RETURNED));
	seen = 0;
	when(ok, load(ok, in_hand[N_WORKERS + 1 - me] == 0));
	when(ok && FLAW != NO_SECOND_COUNT, load(ok, n_announced == before));
	assert(!ok || (word[0] == DONE && word[1] == DONE));
	before = 0; ok = false
}

active [N_WORKERS] proctype worker()
{
	byte me = _pid + 1, seen, taken, before, i, round;
	bool ok, all;

	atomic {
		step;
		do
		:: round == (me == 1 -> ROUNDS : 1) -> break
		:: else ->
			round++;
			take();
			if
			:: taken && !is_receiver() -> store(word[taken - 1], DONE)
			:: taken && !is_receiver() -> store(word[taken - 1], RETURNED); announce(taken - 1)
			:: else
			fi;
			when(FLAW == HINT_EMPTIED_LAST && taken, store(hint, 0));
			taken = 0;
			store(in_hand[me], 0)
		od;
		when(me == N_WORKERS, check_hang_up());
		goto finished;
dead:
		unswept = unswept | 1 << me;
finished:
		seen = 0; taken = 0; i = 0; round = 0; ok = false; all = false;
		n_finished++
	}
}

inline leave()
{
	step;
	when(swept & 2, in_hand[1] = 0);
	when(swept & 4, in_hand[2] = 0)
}

/* After its death, the next daemon starts the sweep again. */
active proctype daemon()
{
	byte me = N_WORKERS + 1, seen, swept, i;
	bool ok;

	atomic {
		skip;
dead:
		seen = 0; swept = 0; i = 0; ok = false;
end:
		await(unswept);
		swept = unswept;
		when(FLAW == LEAVE_BEFORE_WALK, leave());
		for (i : 0 .. N_JOBS - 1) {
			load(seen, word[i]);
			if
			:: seen > DONE && swept & 1 << (seen - DONE) -> store(word[i], RETURNED); announce(i)
			:: seen == RETURNED && FLAW != SWEEP_SKIPS_RETURNED -> announce(i)
			:: else
			fi
		}
		i = 0;
		load(seen, hint);
		when(seen, seen = 0; set_bits(HINTED));
		leave();
		unswept = unswept & ~swept;
		goto dead
	}
}

/* What is left must all come to one more worker. */
active proctype inspector()
{
	byte me = INSPECTOR, seen, taken, i;
	bool ok, all;

	atomic {
		setting(FLAW); setting(DEATHS); setting(ROUNDS); setting(RECEIVER);
		await(n_finished == N_WORKERS && !unswept);
		do
		:: take();
			if
			:: taken -> word[taken - 1] = DONE; taken = 0
			:: else -> break
			fi
		od;
		assert(word[0] == DONE && word[1] == DONE);
dead:
		skip
	}
}
