/*
 * Deadlines: shm/message/timer.c and expire.c, with the steps of take.c and client/endpoint/job.c
 * that use them. One endpoint with a deadline, which has one or two threads, receives one job again
 * and again, and acknowledges or returns it. A worker of another endpoint may finish the job. The
 * job has a header, so that its word looks the same in every delivery to the endpoint.
 *
 * Shown, whoever dies where, the daemon included: the bytes stay valid for each thread that has
 * received the job and not yet ended it; a late thread is told so; no timer or kept reference is
 * left; and wherever a single thread is stopped, another worker can get its job.
 *
 * There is no clock: the daemon may find any running timer due. A timer's time never comes twice,
 * so each new time takes away the daemon's reading of that timer. The count of retakes does too.
 */
#include "mortal.pml"

#define TIMER_AFTER_TAKE 1
#define RETURN_BEFORE_KEEPING 2
#define KEPT_TWICE 3
#define KEEP_FOR_THE_DEAD 4
#define STOP_BY_STORE 5
#define RETURN_LEFT_HIDDEN 6
#define RELIANCE_IGNORED 7
#define RETAKES_UNCOUNTED 8
#define NO_LOOK_AGAIN 9

#define N_TIMERS 3
#define DAEMON 3

/* The job's word. */
#define QUEUED 1
#define RETURNED 2
#define HELD 3
#define DONE 4

#define FREE 0
#define RUNNING 1
#define EXPIRING 2
#define OVERDUE 3
#define ENDED 4
#define is_open(phase) ((phase) >= RUNNING && (phase) <= OVERDUE)

byte ROUNDS; /* of the first thread */
byte THREADS; /* rounds of the second */
byte EXPIRIES; /* at most, or 0 for any number */

byte word = QUEUED, note;
bool findable, has_overdue;
byte state[N_TIMERS];
bool has_word[N_TIMERS], has_handle[N_TIMERS]; /* `word` and `kept_handle` are set */
byte n_kept[N_TIMERS];
bool retained; /* the daemon has a reference that it has yet to make a kept one */
bool wanted; /* the daemon has been called, or means to look again */

byte watched; /* the timer + 1 whose reading by the daemon still stands */
bool retakes_stand;

byte n_readers, n_expiries, n_finished;
bool has_died; /* a thread has; the process counts as dead once the other has gone too */
byte sweep_stage;
#define is_dead() (has_died && n_finished == 2)

#define is_live() (word != DONE || retained || n_kept[0] || n_kept[1] || n_kept[2])
#define may_expire(timer) (state[timer] == RUNNING && (!EXPIRIES || n_expiries < EXPIRIES))

/* Sets `ok`. */
inline give_back()
{
	swap(word, HELD, RETURNED);
	when(ok, store(findable, word == RETURNED); ok = true)
}

/* The daemon reads the timers upwards, so the worst that a thread can claim is the highest. */
inline start_timer()
{
	await(!state[0] || !state[1] || !state[2]); may_die();
	t = (!state[2] -> 2 : (!state[1] -> 1 : 0));
	state[t] = RUNNING;
	store(has_word[t], true)
}

inline stop_timer()
{
	id = 0; seen = 0;
	store(has_word[t], false);
	swap_and(state[t], (FLAW == STOP_BY_STORE -> state[t] : RUNNING), FREE,
		 when(watched == t + 1, watched = 0));
	when(!ok, store(state[t], ENDED); store(wanted, true));
	t = 0
}

/* Leaves the serial number that the job's id will have in `id`. */
inline write_note()
{
	do
	:: load(seen, note);
		load(ok, word == HELD);
		when(!ok, break);
		swap(note, seen, 2 * round + me);
		when(ok, break)
	od;
	seen = 0;
	load(id, note)
}

/* Sets `ok` if the program gets the job. Either way the thread has timer `t`. */
inline receive()
{
	when(FLAW != TIMER_AFTER_TAKE, start_timer());
	when(seen == RETURNED && FLAW != RETAKES_UNCOUNTED, store(retakes_stand, false));
	swap_and(word, seen, HELD, findable = false);
	seen = ok;
	when(FLAW == TIMER_AFTER_TAKE, start_timer());
	if
	:: seen ->
		write_note();
		load(ok, state[t] == RUNNING);
		when(ok, load(ok, word == HELD));
		when(!ok, id = 0; give_back(); ok = false)
	:: else -> ok = false
	fi
}

inline end_job()
{
	load(ok, state[t] != OVERDUE);
	n_readers--;
	when(ok, load(ok, word == HELD));
	when(ok, load(ok, note == id));
	id = 0;
	if
	:: ok -> swap(word, HELD, DONE)
	:: ok -> give_back()
	:: else
	fi;
	when(!ok, step; assert(has_overdue))
}

active [2] proctype thread()
{
	byte me = _pid + 1, seen, t, id, round;
	bool ok;

	atomic {
		step;
		do
		:: round == (me == 1 -> ROUNDS : THREADS) -> break
		:: else ->
			await(word == QUEUED || findable || word == DONE || n_finished);
			when(word != QUEUED && !findable, break);
			seen = word;
			receive();
			when(ok, n_readers++; end_job());
			stop_timer();
			round++
		od;
		goto finished;
dead:
		has_died = true;
finished:
		seen = 0; t = 0; id = 0; round = 0; ok = false;
		n_finished++
	}
}

active proctype other_worker()
{
end:	atomic { await(findable) -> findable = false; word = DONE }
}

inline finish_return()
{
	when(FLAW != RETURN_LEFT_HIDDEN, store(findable, word == RETURNED))
}

/* Sets `ok` unless the buffer has been freed. */
inline keep_bytes()
{
	store(has_handle[t], true);
	if
	:: n_kept[t] && FLAW != KEPT_TWICE -> ok = true
	:: else ->
		store(retained, is_live());
		when(retained, store(retained, false); n_kept[t]++; ok = true)
	fi
}

/* Sets `ok` unless it must be tried again. */
inline take_away()
{
	store(has_overdue, true);
	do
	:: load(ok, has_word[t]);
		when(ok, load(ok, word == HELD));
		when(!ok, when(has_word[t], finish_return()); ok = true; break);
		load(ok, !is_dead() || FLAW == KEEP_FOR_THE_DEAD);
		when(!ok, break);
		when(FLAW == RETURN_BEFORE_KEEPING, give_back());
		keep_bytes();
		when(ok, load(ok, state[t] == EXPIRING));
		when(!ok, ok = true; break);
		give_back();
		when(ok, break)
	od
}

inline run_deadline()
{
	load(seen, state[t]);
	if
	:: seen == RUNNING && me != INSPECTOR -> seen = 0 /* not due */
	:: may_expire(t) ->
		watched = t + 1;
		load(ok, has_word[t]);
		when(ok, load(ok, word == HELD));
		when(ok, swap_and(state[t], (watched -> RUNNING : 255), EXPIRING,
				  n_expiries = n_expiries + (EXPIRIES > 0)));
		watched = 0;
		seen = (ok -> EXPIRING : 0);
		when(!ok && has_word[t], finish_return())
	:: seen == ENDED -> ended = 1
	:: else
	fi;
	when(seen == EXPIRING || seen == OVERDUE, any_overdue = true);
	if
	:: seen == EXPIRING ->
		take_away();
		if
		:: ok -> swap(state[t], EXPIRING, OVERDUE)
		:: else -> wanted = true
		fi
	:: else
	fi;
	seen = 0
}

/* `relier` becomes OVERDUE, or RUNNING for a delivery whose end will not call the daemon. */
inline release_ended()
{
	ended = 0;
	for (t : 0 .. N_TIMERS - 1) {
		step;
		when(state[t] == ENDED, ended = ended | 1 << t)
	}
	step;
	retakes_stand = true;
	for (t : 0 .. N_TIMERS - 1) {
		load(seen, state[t]);
		when(is_open(seen), load(ok, has_word[t]));
		when(ok && relier != RUNNING, relier = (seen == OVERDUE -> OVERDUE : RUNNING));
		seen = 0
	}
	step;
	when(!retakes_stand, relier = RUNNING);
	retakes_stand = false;
	for (t : 0 .. N_TIMERS - 1) {
		if
		:: !(ended & 1 << t)
		:: ended & 1 << t && has_handle[t] && relier && FLAW != RELIANCE_IGNORED ->
			any_overdue = true;
			when(relier == RUNNING && FLAW != NO_LOOK_AGAIN, wanted = true)
		:: else ->
			when(has_handle[t] && n_kept[t], store(n_kept[t], n_kept[t] - 1));
			assert(is_live() || !n_readers);
			store(has_handle[t], false);
			has_word[t] = false;
			store(state[t], FREE)
		fi
	}
	ended = 0; relier = 0
}

inline run_timers()
{
	wanted = false;
	for (t : 0 .. N_TIMERS - 1) {
		run_deadline()
	}
	when(ended, release_ended());
	t = 0;
	when(has_overdue && !any_overdue, store(has_overdue, false));
	any_overdue = false; ok = false
}

/* A sweep goes in slices, between which the daemon may look at the timers. */
inline sweep_slice()
{
	if
	:: sweep_stage == 0 -> n_kept[0] = 0; n_kept[1] = 0; n_kept[2] = 0
	:: sweep_stage == 1 -> give_back(); findable = word == RETURNED
	:: sweep_stage == 2 ->
		for (t : 0 .. N_TIMERS - 1) {
			when(is_open(state[t]), store(state[t], ENDED); store(has_handle[t], false))
		}
		t = 0;
		wanted = true
	fi;
	sweep_stage++
}

bool is_idle;

active proctype daemon()
{
	byte me = DAEMON, seen, t, ended, relier;
	bool ok, any_overdue;

	atomic {
		goto idle;
dead:
		/* The next daemon sweeps this one, and starts any other sweep again. */
		retained = false; findable = word == RETURNED; wanted = true;
		when(sweep_stage < 3, sweep_stage = 0);
		watched = 0; retakes_stand = false; ended = 0; relier = 0; any_overdue = false;
idle:
		seen = 0; t = 0; ok = false;
		is_idle = true;
end:		if
		:: await(wanted || may_expire(0) || may_expire(1) || may_expire(2)) ->
			is_idle = false; run_timers()
		:: await(is_dead() && sweep_stage < 3) -> is_idle = false; sweep_slice()
		fi;
		goto idle
	}
}

active proctype bystander()
{
end:	atomic { await(n_readers && !is_live()) -> assert(false) }
}

/* It stops the worker at any moment, and lets its deadline pass. The run ends there. */
active proctype stopper()
{
	byte me = INSPECTOR, seen, t, ended, relier;
	bool ok, any_overdue;

end:	atomic {
		await(!THREADS && is_idle && !has_died);
		run_timers();
		assert(word == QUEUED || findable || word == DONE)
	}
dead:
	do
	:: ok = !ok
	od
}

active proctype inspector()
{
	atomic {
		setting(FLAW); setting(DEATHS); setting(ROUNDS); setting(THREADS);
		setting(EXPIRIES);
		await(n_finished == 2 && is_idle && !wanted && (!has_died || sweep_stage == 3));
		assert(word == QUEUED || findable || word == DONE);
		assert(!state[0] && !state[1] && !state[2] && !has_overdue);
		assert(!n_kept[0] && !n_kept[1] && !n_kept[2])
	}
}
