/*
 * The queue of bp_alloc_wait(): shm/alloc/waiters.c. The head always finds room here; its own wait
 * is doorbell.pml's, and the gate is only a hint.
 *
 * Shown: a claim that is in force is never overwritten by another waiter, even by one that was
 * stopped until its own expired; and unless a waiter dies or its claim expires, nobody is left to
 * its timeout.
 */
#include "mortal.pml"

#define CLAIM_BY_STORE 1
#define LEAVE_BY_STORE 2
#define SEEN_AFTER_LOOK 3
#define WAKE_BEFORE_LEAVE 4

#define N 3
#define EXPIRED 8
#define in_force(word) ((word) && (word) < EXPIRED)

byte EXPIRIES; /* at most */

byte claim[N]; /* a ticket or 0; time adds EXPIRED */
byte wakeups[N];
byte sleepers[N]; /* a bit for each waiter in a futex wait on that word */
byte next_ticket, n_expiries, n_finished;
bool started;

#define own_claim (ticket | claim[entry] & EXPIRED)
#define asleep(who) ((sleepers[0] | sleepers[1] | sleepers[2]) >> (who) & 1)
#define n_asleep (asleep(1) + asleep(2) + asleep(3))

inline renew_claim()
{
	ok = false;
	when(entry < N, swap(claim[entry], own_claim, ticket));
	when(!ok, entry = 0);
	do
	:: ok || entry == N -> break
	:: else ->
		load(word, claim[entry]);
		if
		:: in_force(word)
		:: !in_force(word) ->
			swap_and(claim[entry], (FLAW == CLAIM_BY_STORE -> claim[entry] : word), ticket,
				 assert(!in_force(claim[entry])))
		fi;
		when(!ok, entry++)
	od;
	word = 0
}

/* Leaves the oldest ticket in `oldest`, and its entry in `found`. */
inline look()
{
	oldest = EXPIRED;
	for (i : 0 .. N - 1) {
		load(word, claim[i]);
		when(in_force(word) && word < oldest, oldest = word; found = i)
	}
	word = 0; i = 0
}

inline wake_next()
{
	look();
	when(oldest != EXPIRED, store(wakeups[found], 1 + wakeups[found]); sleepers[found] = 0)
}

active [N] proctype waiter()
{
	byte me = _pid + 1, entry = N, ticket, word, seen, oldest, found, i;
	bool ok;

	atomic {
		await(started && next_ticket == _pid);
		next_ticket++;
		ticket = next_ticket;
		do
		:: renew_claim();
			when(entry == N, goto dead); /* without an entry, it holds nobody back */
			load(seen, wakeups[entry]);
			look();
			when(oldest >= ticket, break);
			oldest = 0; found = 0;
			when(FLAW == SEEN_AFTER_LOOK, load(seen, wakeups[entry]));
			step;
			when(wakeups[entry] == seen, sleepers[entry] = sleepers[entry] | 1 << me);
			seen = 0;
end:
			await(!asleep(me))
		od;
		seen = 0; oldest = 0; found = 0;
		when(FLAW == WAKE_BEFORE_LEAVE, wake_next());
		swap_and(claim[entry], (FLAW == LEAVE_BY_STORE -> claim[entry] : own_claim), 0,
			 assert(claim[entry] == ticket || !in_force(claim[entry])));
		when(FLAW != WAKE_BEFORE_LEAVE, wake_next());
dead:
		entry = 0; ticket = 0; word = 0; seen = 0; oldest = 0; found = 0; i = 0; ok = false;
		n_finished++
	}
}

/* A claim expires, and by then the sleepers' timeouts have run out too. */
active [N] proctype clock()
{
end:
	atomic {
		await(n_expiries < EXPIRIES && in_force(claim[_pid - N]));
		n_expiries++;
		claim[_pid - N] = claim[_pid - N] | EXPIRED;
		sleepers[0] = 0; sleepers[1] = 0; sleepers[2] = 0
	}
}

active proctype inspector()
{
	atomic {
		setting(FLAW); setting(DEATHS); setting(EXPIRIES);
		started = true;
		await(n_finished + n_asleep == N);
		assert(n_finished == N || n_deaths || n_expiries)
	}
}
