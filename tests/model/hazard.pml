/*
 * Claiming with a plain store: shm/cache/hazard.c, with client/alloc/cache.c and hit.h.
 *
 * Two threads of one client use one buffer in turn, while a taker, the daemon and a client of 0.1
 * get in their way. Shown: the buffer never has two users, and is never freed under one; a taker
 * gets it unless a thread is just claiming it; and the daemon can always undo its parking.
 *
 * Unlike the other models, this one has a store buffer: a hazard shows only when the memory process
 * or a barrier moves it on, or when its thread stores again. A generation never wraps by counting.
 * Instead, a stale hint of a thread that is between two calls may turn into the present one.
 */
#include "mortal.pml"

#define NO_BARRIER 1
#define HAZARD_AFTER_CHECK 2
#define TAKER_UNMARKED 3
#define HINTS_KEPT 4
#define NO_PARKING 5
#define SWITCH_UNMARKED 6
#define TAKERS_END_MISSED 7

byte OLD; /* 1: a client of 0.1 comes, takes and goes. 0: a client of this release takes. */
byte THREADS;

/* The daemon's two switches multiply the states, so the second thread then makes only one call. */
#define CALLS (2 - (t && OLD))

#define FREE 0
#define CACHED 1
#define HELD 2
#define PARKED 3

#define PLAIN 1
#define SWAPPING 2
#define BYPASSED 3

byte state, generation = 1;
byte epoch = 1, n_takes;
bool taking, all_have = true;
byte hazard[2], buffered[2]; /* generations; `buffered` is one more, or 0 if nothing waits */
byte deferred[2];
byte n_users, n_finished;

#define drain(t) when(buffered[t], hazard[t] = buffered[t] - 1; buffered[t] = 0)
#define barrier() when(FLAW != NO_BARRIER, drain(0); drain(1))
#define is_cached(g) (state == CACHED && generation == (g))

proctype memory()
{
end:	do
	:: atomic { await(buffered[0]) -> drain(0) }
	:: atomic { await(buffered[1]) -> drain(1) }
	od
}

inline bp_cache_refresh()
{
	load(now_epoch, epoch);
	if
	:: mode == BYPASSED && saw_taker -> mode = SWAPPING /* it has waited for long enough */
	:: true
	fi;
	step;
	if
	:: now_epoch != seen_epoch || (saw_taker && !taking && FLAW != TAKERS_END_MISSED) ->
		buffered[t] = 0;
		hazard[t] = 0;
		load(takes, n_takes);
		step;
		if
		:: !all_have -> mode = SWAPPING; saw_taker = false
		:: all_have && saw_taker && taking && takes == seen_takes
		:: else ->
			step;
			when(FLAW != HINTS_KEPT && (mode != PLAIN || taking || takes != seen_takes),
			     hint = 0);
			seen_takes = takes;
			saw_taker = taking;
			mode = (taking -> BYPASSED : PLAIN)
		fi;
		seen_epoch = now_epoch
	:: else
	fi;
	now_epoch = 0; takes = 0
}

/* Sets `ok`. */
inline claim()
{
	when(FLAW != HAZARD_AFTER_CHECK, drain(t); buffered[t] = hint + 1);
	step;
	plain = mode == PLAIN && seen_epoch == epoch;
	when(FLAW == HAZARD_AFTER_CHECK, step; drain(t); buffered[t] = hint + 1);
	step;
	drain(t);
	ok = plain || is_cached(hint);
	when(ok,
	     assert(n_users == 0 && generation == hint && (state == CACHED || state == PARKED));
	     state = HELD; n_users++);
	plain = false; hint = 0
}

proctype owner(byte t)
{
	byte me = IMMORTAL, hint, mode = BYPASSED, seen_epoch, seen_takes, now_epoch, takes, i;
	bool ok, plain, saw_taker;

	atomic {
		for (i : 1 .. CALLS) {
			step;
			if
			:: hint && hint != generation && state == CACHED -> hint = generation
			:: true
			fi;
			bp_cache_refresh();
			when(!hint, step; when(state == FREE, state = CACHED; hint = generation));
			ok = false;
			when(hint, claim());
			if
			:: ok ->
				bp_cache_refresh();
				step;
				drain(t);
				n_users--;
				generation++;
				state = (mode == BYPASSED -> FREE : CACHED);
				hint = (mode == BYPASSED -> 0 : generation)
			:: else
			fi
		};
		hint = 0; mode = 0; seen_epoch = 0; seen_takes = 0; ok = false; saw_taker = false;
dead:
		n_finished++
	}
}

inline bp_take_begin()
{
	store(taking, FLAW != TAKER_UNMARKED);
	store(n_takes, n_takes + 1);
	store(epoch, epoch + 1);
	step;
	barrier()
}

inline bp_reclaim()
{
	bp_take_begin();
	load(seen, (state == CACHED -> generation : 0));
	step;
	when(seen && hazard[0] != seen,
	     step; when(hazard[1] != seen,
			step; when(is_cached(seen), assert(n_users == 0); state = FREE; generation++)));
	seen = 0;
	store(taking, false)
}

proctype taker()
{
	byte me = 1, seen;
	bool ok;

	atomic {
		bp_reclaim();
		goto finished;
dead:
		seen = 0;
		step;
		taking = false; /* its token leaves the client table */
finished:
		n_finished++
	}
}

/* The daemon admits a client of 0.1, which takes with a bare swap and then leaves. */
proctype older()
{
	byte me = IMMORTAL, seen, t;
	bool ok;

	atomic {
		bp_take_begin();
		for (t : 0 .. 1) {
			load(seen, hazard[t]);
			step;
			when(is_cached(seen) && FLAW != NO_PARKING, deferred[t] = seen; state = PARKED)
		};
		seen = 0; t = 0;
		store(all_have, false);
		store(epoch, epoch + 1);
		store(taking, false);

		step;
		when(state == CACHED, state = FREE; generation++);

		when(FLAW != SWITCH_UNMARKED, bp_take_begin());
		store(all_have, true);
		store(epoch, epoch + 1);
		store(taking, false);
dead:
		n_finished++
	}
}

/* Once all are idle, one more take must get the buffer. */
init
{
	byte me = INSPECTOR, seen, t;
	bool ok;

	atomic {
		setting(FLAW); setting(DEATHS); setting(OLD); setting(THREADS);
		run memory();
		run owner(0);
		when(THREADS, run owner(1));
		if :: OLD -> run older() :: else -> run taker() fi;
		await(n_finished == 2 + THREADS);

		barrier();
		for (t : 0 .. 1) {
			when(state == PARKED && deferred[t] == generation, state = CACHED);
			hazard[t] = 0 /* as the thread's next call or its end would */
		};
		bp_reclaim();
		assert(state == FREE);
dead:
		skip
	}
}
