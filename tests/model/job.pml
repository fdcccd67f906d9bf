/*
 * Acknowledged jobs: shm/message/job.c and returned.c, with their part of the sweep. The ring is
 * channel.pml's subject, so here a queued job is taken in one step. There is one hint, so that two
 * returned jobs overflow. All senders have left. With INDEX, a job without a hint is found through
 * the index, which is returned-index.pml's subject and one bit a job here. Without it, receivers
 * walk the pool, as they do while an older client is attached.
 *
 * Shown: each job is acknowledged exactly once, whoever dies where, the daemon included; a returned
 * job can be found wherever the receivers are stopped; and no worker is told of a hang-up while a job
 * is not yet done.
 *
 * A serial number is only ever compared with an earlier reading of its own place. So in place of
 * numbers that never come twice, each store takes away the readings that others have made.
 */
#include "mortal.pml"

#define SWEEP_SKIPS_RETURNED 1
#define LEAVE_BEFORE_WALK 2
#define COUNT_AFTER_SWAP 3
#define HINT_EMPTIED_UNMARKED 4
#define NO_SECOND_COUNT 5
#define OVERFLOW_FORGOTTEN 6
#define NO_WALK_BEFORE_HANG_UP 7
#define MASK_ALONE 8
#define OVERFLOW_BIT_ALONE 9
#define INDEXED_AFTER_NUMBER 10

#define N_JOBS 2
#define N_WORKERS 2

#define QUEUED 0
#define RETURNED 1
#define DONE 2
#define HELD(who) (DONE + ((who) == INSPECTOR -> 7 : (who)))

#define HINTED 1
#define OVERFLOW 2

byte ROUNDS; /* of the first worker; the second has one fewer */
byte INDEX;
byte RECEIVER; /* the first is a plain receiver of 0.2 instead, which can hide jobs */

#define is_receiver() (RECEIVER && me == 1)

byte word[N_JOBS];
byte hint, mask; /* the hint holds a job's number + 1 */
byte indexed; /* a bit for each job that is marked, and not yet taken */
byte doomed_by; /* who has marked the hint, or 0 */
bool pending_return, pending_overflow;
byte return_readers, overflow_readers; /* a bit for each process whose reading still stands */
byte announced; /* a bit for each job whose return is complete, and that is not yet taken */
byte n_announced;
byte in_hand[N_WORKERS + 1];
byte unswept; /* a bit for each dead worker */
byte n_finished;

#define set_bits(bits) store(mask, mask | (bits))
#define clear_bits(bits) store(mask, mask & ~(bits))

#define OWN_BIT (1 << me)
#define may_exist() (mask || (pending_return && FLAW != MASK_ALONE))
#define has_overflow() (mask & OVERFLOW || (pending_overflow && FLAW != OVERFLOW_BIT_ALONE))
#define in_overflow(job) (has_overflow() && (!INDEX || indexed & 1 << (job)))
#define can_be_found(job) \
	(!(announced & 1 << (job)) || (may_exist() && (hint == (job) + 1 || in_overflow(job))))

/* Sets `ok` if there was room. */
inline add_hint(job)
{
	load(seen, (doomed_by -> 0 : hint));
	if
	:: seen == job + 1 -> ok = true
	:: else -> seen = 0; swap(hint, 0, job + 1)
	fi;
	if
	:: ok -> seen = 0; set_bits(HINTED); ok = true
	:: else -> when(FLAW != OVERFLOW_FORGOTTEN, set_bits(OVERFLOW)); ok = false
	fi
}

/* `returning` has a bit for each process whose job is still the returned one that it announces. */
byte returning[N_JOBS];

inline mark(job)
{
	when(INDEX, store(indexed, indexed | (word[job] == RETURNED) << (job)))
}

inline announce(job)
{
	returning[job] = returning[job] | OWN_BIT;
	load(seen, mask);
	when(!(seen & OVERFLOW), add_hint(job));
	seen = 0;
	if
	:: !ok && FLAW != OVERFLOW_FORGOTTEN ->
		when(FLAW != INDEXED_AFTER_NUMBER, mark(job));
		store(pending_overflow, true);
		overflow_readers = 0;
		when(INDEX, set_bits(OVERFLOW));
		when(FLAW == INDEXED_AFTER_NUMBER, mark(job))
	:: else
	fi;
	store(pending_return, true);
	return_readers = 0;
	when(returning[job] & OWN_BIT, announced = announced | 1 << (job));
	returning[job] = returning[job] & ~OWN_BIT;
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
	hint_all();
	if
	:: all ->
		clear_bits(OVERFLOW);
		step;
		overflow_readers = overflow_readers | OWN_BIT;
		hint_all();
		step; may_die();
		when(!all, mask = mask | OVERFLOW);
		when(all && overflow_readers & OWN_BIT, pending_overflow = false);
		overflow_readers = overflow_readers & ~OWN_BIT
	:: else
	fi;
	all = false;
	store(n_announced, n_announced + 1)
}

inline remove_hint()
{
	step; may_die();
	if
	:: hint == seen && FLAW == HINT_EMPTIED_UNMARKED -> hint = 0
	:: hint == seen && FLAW != HINT_EMPTIED_UNMARKED ->
		doomed_by = me + 1;
		load(ok, word[seen - 1] == RETURNED);
		step; may_die();
		when(doomed_by == me + 1, doomed_by = 0; hint = (ok -> seen : 0))
	:: else
	fi
}

/* These three leave a returned job's number + 1 in `found`, or 0. */
inline search_index()
{
	step;
	overflow_readers = overflow_readers | OWN_BIT;
	load(found, indexed & 1);
	when(!found, load(found, indexed & 2));
	if
	:: !found ->
		clear_bits(OVERFLOW);
		step; may_die();
		ok = (overflow_readers & OWN_BIT) > 0;
		when(ok, pending_overflow = false);
		when(!ok, set_bits(OVERFLOW))
	:: else
	fi;
	overflow_readers = overflow_readers & ~OWN_BIT
}

inline search_hints()
{
	load(seen, hint);
	when(seen, load(found, (word[seen - 1] == RETURNED -> seen : 0)));
	if
	:: !found ->
		when(seen, remove_hint());
		seen = 0;
		load(ok, mask & HINTED && !hint);
		when(ok, clear_bits(HINTED); load(ok, hint > 0); when(ok, set_bits(HINTED)))
	:: else -> seen = 0
	fi
}

/* Afterwards `all` says whether to walk. */
inline look()
{
	step;
	return_readers = return_readers | OWN_BIT;
	load(all, has_overflow());
	when(all && INDEX, load(ok, mask == OVERFLOW); when(ok, all = false; search_index()));
	when(!found, search_hints());
	when(!found && all && INDEX, all = false; search_index());
	when(found, all = false);
	when(!found && !all, step; may_die(); when(return_readers & OWN_BIT, pending_return = false));
	return_readers = return_readers & ~OWN_BIT
}

/* Leaves the job's number + 1 in `taken`, or 0. */
inline take_returned()
{
	load(ok, may_exist());
	do
	:: !ok -> break
	:: else ->
		look();
		if
		:: found && taken -> found = 0; break
		:: found && !taken ->
			swap_and(word[found - 1], RETURNED, HELD(me),
				 announced = announced & ~(1 << (found - 1));
				 indexed = indexed & ~(1 << (found - 1));
				 returning[found - 1] = 0; taken = found);
			found = 0;
			when(taken && mask == OVERFLOW, break)
		:: !found && all && !taken -> refill()
		:: else -> all = false; break
		fi;
		ok = true
	od
}

/* Release 0.2 empties the hint before it takes the word. */
inline take_returned_as_before()
{
	load(ok, mask & HINTED);
	when(ok, clear_bits(HINTED); step; may_die(); seen = hint; hint = 0; doomed_by = 0);
	when(seen, swap_and(word[seen - 1], RETURNED, DONE, taken = seen));
	seen = 0
}

inline take()
{
	when(FLAW != COUNT_AFTER_SWAP && !is_receiver(), store(in_hand[me], 1));
	if
	:: is_receiver() -> take_returned_as_before()
	:: else -> take_returned()
	fi;
	if
	:: !taken ->
		step; may_die();
		taken = (word[0] == QUEUED -> 1 : (word[1] == QUEUED -> 2 : 0));
		when(taken, word[taken - 1] = (is_receiver() -> DONE : HELD(me)))
	:: else
	fi;
	when(FLAW == COUNT_AFTER_SWAP && taken, store(in_hand[me], 1))
}

#define is_counted(job) (INDEX -> indexed & 1 << (job) : word[job] == RETURNED)

/* bp_channel_has_ended(), by a worker with no job in hand. */
inline check_hang_up()
{
	load(before, n_announced);
	ok = true;
	when(RECEIVER && before && FLAW != NO_WALK_BEFORE_HANG_UP,
	     load(ok, word[0] != RETURNED); when(ok, load(ok, word[1] != RETURNED)));
	when(ok, load(ok, word[0] != QUEUED && word[1] != QUEUED));
	when(ok, load(seen, (has_overflow() -> OVERFLOW : may_exist())); ok = true);
	when(ok && seen & OVERFLOW, load(ok, !is_counted(0)); when(ok, load(ok, !is_counted(1))));
	when(ok && (seen == HINTED || (seen && INDEX)), load(seen, hint); load(ok, !seen || word[seen - 1] != RETURNED));
	seen = 0;
	when(ok, load(ok, in_hand[N_WORKERS + 1 - me] == 0));
	when(ok && FLAW != NO_SECOND_COUNT, load(ok, n_announced == before));
	assert(!ok || (word[0] == DONE && word[1] == DONE));
	before = 0; ok = false
}

active [N_WORKERS] proctype worker()
{
	byte me = _pid + 1, seen, found, taken, before, i, round;
	bool ok, all;

	atomic {
		step;
		do
		:: round == (me == 1 -> ROUNDS : ROUNDS - 1) -> break
		:: else ->
			round++;
			take();
			if
			:: taken && !is_receiver() -> store(word[taken - 1], DONE)
			:: taken && !is_receiver() -> store(word[taken - 1], RETURNED); announce(taken - 1)
			:: else
			fi;
			taken = 0;
			store(in_hand[me], 0)
		od;
		when(me == N_WORKERS, check_hang_up());
		goto finished;
dead:
		unswept = unswept | 1 << me;
finished:
		seen = 0; found = 0; taken = 0; i = 0; round = 0; ok = false; all = false;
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

/* It looks at one moment of its choice, at which the others count as stopped. */
active proctype bystander()
{
end:	atomic { await(!RECEIVER && !(can_be_found(0) && can_be_found(1))) -> assert(false) }
}

/* What is left must all come to one more worker. */
active proctype inspector()
{
	byte me = INSPECTOR, seen, found, taken, i;
	bool ok, all;

	atomic {
		setting(FLAW); setting(DEATHS); setting(ROUNDS); setting(RECEIVER); setting(INDEX);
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
