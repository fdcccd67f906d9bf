/*
 * Delays: shm/message/timer.c and expire.c. Two workers each take one job and return it with a
 * delay. The daemon may take the job from the first at its deadline, which is deadline.pml's
 * subject and one step here.
 *
 * Shown, whoever dies where, the daemon included: the job never comes before its delay has passed,
 * it does come afterwards, and no timer is left.
 */
#include "mortal.pml"

#define TIMER_AFTER_RETURN 1
#define NOTE_IGNORED 2
#define NOTE_NOT_CONFIRMED 3
#define PREPARING_FREED 4
#define SWEEP_SKIPS_TIMERS 5

#define N_WORKERS 2
#define DAEMON 3

/* The job's word is one of these, or the number of the worker that holds it. */
#define RETURNED 3
#define DELAYED_JOB 4

#define FREE 0
#define PREPARING 1
#define DELAYED 2
#define RELEASING 3

byte word = RETURNED, note; /* the note is the number of the last worker that has written it */
bool findable = true;

/* Each worker has the timer of its own number. */
byte state[N_WORKERS + 1], timer_note[N_WORKERS + 1];
bool has_word[N_WORKERS + 1], has_passed[N_WORKERS + 1];

byte delayer; /* the model's own: whose delay the job is in */
byte unswept, n_finished;

inline prepare()
{
	load(seen, note);
	load(ok, word == me || FLAW == NOTE_NOT_CONFIRMED || FLAW == TIMER_AFTER_RETURN);
	when(!ok, goto finished);
	store(state[me], PREPARING);
	store(has_word[me], true);
	timer_note[me] = seen
}

active [N_WORKERS] proctype worker()
{
	byte me = _pid + 1, seen;
	bool ok;

	atomic {
		await(findable);
		word = me; findable = false; delayer = 0;
		step; may_die();
		when(word == me, note = me);
		when(FLAW != TIMER_AFTER_RETURN, prepare());
		swap_and(word, me, DELAYED_JOB, delayer = me);
		when(FLAW == TIMER_AFTER_RETURN, prepare());
		swap(state[me], PREPARING, DELAYED);
		goto finished;
dead:
		unswept = unswept | 1 << me;
finished:
		seen = 0; ok = false;
		n_finished++
	}
}

/* bp_delay_find_job(): sets `has_job`, and leaves the word in `job`. */
inline find_job()
{
	load(ok, has_word[t]);
	when(ok, load(job, word));
	has_job = job >= RETURNED;
	if
	:: has_job && FLAW != NOTE_IGNORED ->
		load(noted, note);
		when(noted != timer_note[t],
		     load(has_job, job == DELAYED_JOB &&
				   !(has_word[3 - t] && timer_note[3 - t] == noted)));
		noted = 0
	:: else
	fi
}

inline run_delay()
{
	load(seen, state[t]);
	find_job();
	is_ours = seen != PREPARING || FLAW == PREPARING_FREED;
	if
	:: has_passed[t] = true
	:: true
	fi;
	if
	:: (has_job || !is_ours) && seen != RELEASING && !has_passed[t]
	:: else ->
		ok = true;
		when(is_ours, swap(state[t], seen, RELEASING));
		if
		:: ok ->
			ok = false;
			when(has_job && job == DELAYED_JOB,
			     swap_and(word, DELAYED_JOB, RETURNED, assert(has_passed[delayer])));
			when(ok, store(findable, word == RETURNED));
			when(is_ours, store(has_word[t], false); store(state[t], FREE))
		:: else
		fi
	fi
}

inline take_back(who)
{
	swap(word, who, RETURNED);
	store(findable, word == RETURNED)
}

bool is_idle;

active proctype daemon()
{
	byte me = DAEMON, seen, t, job, noted;
	bool ok, has_job, is_ours;

	atomic {
		goto idle;
dead:
		findable = word == RETURNED; /* by the next daemon's sweep */
idle:
		seen = 0; t = 0; job = 0; noted = 0; ok = false; has_job = false; is_ours = false;
		is_idle = true;
end:		await(state[1] || state[2] || word == 1 || unswept);
		is_idle = false;
		select(t : 1 .. N_WORKERS);
		if
		:: state[t] -> run_delay()
		:: t == 1 && word == 1 -> take_back(1)
		:: unswept & 1 << t ->
			take_back(t);
			when(FLAW != SWEEP_SKIPS_TIMERS, swap(state[t], PREPARING, DELAYED));
			unswept = unswept & ~(1 << t)
		:: else
		fi;
		goto idle
	}
}

/* Whenever the others are done and the daemon is idle, a job that cannot be found has a timer. */
active proctype inspector()
{
	atomic {
		setting(FLAW); setting(DEATHS);
end:		await(n_finished && is_idle && !unswept && word >= RETURNED);
		assert(findable || (word == DELAYED_JOB && state[delayer] && has_word[delayer]));
		assert(n_finished < N_WORKERS || (state[1] != PREPARING && state[2] != PREPARING))
	}
}
