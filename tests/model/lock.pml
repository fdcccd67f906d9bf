/*
 * Taking over an arena's lock: shm/region/lock.c, with bp_arena_lock() and bp_repair().
 *
 * Shown: no two living processes are ever inside; whoever gets inside finds the derived state equal
 * to the records, even after a death inside a repair; and no dead holder keeps the lock for ever.
 * A futex wait is bounded and may end for any reason, so it is no step here.
 */
#include "mortal.pml"

#define TIMEOUT_MEANS_DEATH 1
#define TAKE_OVER_BY_STORE 2
#define NO_REPAIR 3
#define TOKEN_USED_AGAIN 4

#define N 3
#define WAITED 128
#define STALLED 64
#define TOKEN_MASK 63
#define GARBAGE 2

byte word;
bool lease[2 * N + 2];
bit records;
byte derived;
byte n_inside, n_finished;

/* Sets `held` and `inherited`. The clock is a free choice: to go on waiting, or to give up. */
inline acquire(patient)
{
	swap(word, 0, token);
	do
	:: ok -> break
	:: else ->
		load(seen, word);
		step;
		if
		:: seen == 0 || !lease[seen & TOKEN_MASK] || FLAW == TIMEOUT_MEANS_DEATH ->
			swap(word, (FLAW == TAKE_OVER_BY_STORE && seen -> word : seen), token | WAITED);
			inherited = ok && seen
		:: seen && patient ->
			swap(word, seen, seen | WAITED);
			ok = false
		:: seen && lease[seen & TOKEN_MASK] ->
			when(patient, swap(word, seen, seen | STALLED | WAITED));
			ok = false;
			break
		fi
	od;
	held = ok;
	seen = 0
}

inline work_and_release()
{
	n_inside++;
	assert(n_inside == 1);
	when(inherited && FLAW != NO_REPAIR, store(derived, GARBAGE); store(derived, records));
	inherited = false;
	assert(derived == records);
	store(derived, 1 - derived);
	store(records, 1 - records);
	store(word, 0);
	n_inside--;
	held = false
}

/* A client, and after its death the next one in its slot. */
active [N] proctype client()
{
	byte me = _pid + 1, token = _pid + 1, seen;
	bool ok, held, inherited, successor;

	atomic {
		skip;
attach:
		step;
		lease[token] = true;
		acquire(true);
		when(held, work_and_release());
		goto finished;
dead:
		n_inside = n_inside - held;
		held = false; inherited = false; seen = 0;

		/* The kernel ends the lease some time later. */
		step;
		lease[token] = false;
		if
		:: !successor ->
			successor = true;
			when(FLAW != TOKEN_USED_AGAIN, token = token + N);
			goto attach
		:: true
		fi;
finished:
		successor = false; token = 0;
		n_finished++
	}
}

/* The daemon's sweep never waits, and must get the lock once nobody else wants it. */
active proctype daemon()
{
	byte me = INSPECTOR, token = 2 * N + 1, seen;
	bool ok, held, inherited;

	atomic {
		setting(FLAW); setting(DEATHS);
		await(n_finished == N);
		lease[token] = true;
		acquire(false);
		assert(held);
		work_and_release();
dead:
		skip
	}
}
