/*
 * Requests and replies: shm/message/reply.c, with its part of the sweep. A caller makes two requests
 * in one envelope, and collects or gives up each. Two repliers each answer a request that has been
 * made, early or late, and perhaps the same one. A reply may be a bare error, which has no envelope.
 *
 * Shown: a caller gets only a whole reply to its own request, and nothing is left over, whoever
 * dies where.
 */
#include "mortal.pml"

#define ID_COMES_AGAIN 1
#define CLOSE_BY_STORE 2
#define CLOSE_BEFORE_CLAIM 3
#define SWEEP_IGNORES_REQUEST 4
#define MARK_WITHOUT_LOOK 5

#define N_REPLIERS 2
#define CALLER 3
#define DAEMON 4

/* A reply's owner is state | id << 3 | client. Envelopes count from 1. */
#define LOOSE 0
#define CLAIMED 64
#define REPLY 128

/* The request's word is id << 2 | the envelope of its reply, or BARE. */
#define BARE 3
byte request;
bool request_claimed;
byte owner[N_REPLIERS + 1];
bool attached[N_REPLIERS + 1];
byte answers[N_REPLIERS + 1]; /* the model's own: the request that each reply is meant for */
byte refused; /* likewise, for the last bare reply */
byte n_requests, unswept, n_finished;

#define id_of(number) (FLAW == ID_COMES_AGAIN -> 1 : (number))

inline discard(e)
{
	store(attached[e], false);
	store(owner[e], LOOSE)
}

/* Sets `ok` if the word in `seen` shows a reply, and that has been claimed. */
inline claim_reply()
{
	ok = false;
	if
	:: seen & 3 && (seen & 3) != BARE ->
		load(other, owner[seen & 3]);
		when((other & ~7) == (REPLY | seen >> 2 << 3), swap(owner[seen & 3], other, CLAIMED | me));
		other = 0
	:: else
	fi
}

inline abandon()
{
	do
	:: load(seen, request);
		when(FLAW == CLOSE_BEFORE_CLAIM, step; may_die(); seen = request; request = 0);
		claim_reply();
		when(ok, discard(seen & 3));
		swap(request, (FLAW == CLOSE_BY_STORE -> request : seen), 0);
		when(ok, break)
	od;
	seen = 0;
	store(request_claimed, false)
}

active [N_REPLIERS] proctype replier()
{
	byte me = _pid + 1, asked, own;
	bool ok;

	atomic {
		await(n_requests > 0 || n_finished > 0);
		when(n_requests == 0, goto finished);
		asked = n_requests;
		if
		:: swap_and(request, id_of(asked) << 2, id_of(asked) << 2 | BARE, refused = asked);
			goto finished
		:: true
		fi;
		step; may_die();
		own = (owner[1] == LOOSE -> 1 : 2);
		owner[own] = CLAIMED | me;
		answers[own] = asked;
		store(attached[own], true);
		load(ok, request == id_of(asked) << 2 || FLAW == MARK_WITHOUT_LOOK);
		if
		:: ok ->
			store(owner[own], REPLY | id_of(asked) << 3 | me);
			swap(request, id_of(asked) << 2, id_of(asked) << 2 | own)
		:: else
		fi;
		when(!ok, discard(own));
		step; may_die();
		goto finished;
dead:
		unswept = unswept | 1 << me;
finished:
		asked = 0; own = 0; ok = false;
		n_finished++
	}
}

active proctype caller()
{
	byte me = CALLER, seen, other;
	bool ok;

	atomic {
		do
		:: n_requests == 2 -> break
		:: else ->
			store(request_claimed, true);
			store(request, id_of(n_requests + 1) << 2);
			n_requests++;
			load(seen, request);
			if
			:: seen & 3 ->
				claim_reply();
				assert((seen & 3) == BARE && refused == n_requests ||
				       ok && attached[seen & 3] && answers[seen & 3] == n_requests);
				when(ok, discard(seen & 3));
				seen = 0;
				store(request, 0);
				store(request_claimed, false)
			:: abandon()
			fi
		od;
		goto finished;
dead:
		unswept = unswept | 1 << me;
finished:
		seen = 0; other = 0; ok = false;
		n_finished++
	}
}

/* A claim that the daemon takes while it closes a request is its successor's to sweep. */
active proctype daemon()
{
	byte me = DAEMON, seen, other, swept, e;
	bool ok;

	atomic {
		goto idle;
dead:
		unswept = unswept | 1 << me;
idle:
		seen = 0; other = 0; swept = 0; e = 0; ok = false;
end:
		await(unswept);
		swept = unswept;
		for (e : 1 .. N_REPLIERS) {
			/* The request's envelope lies between the two others. */
			when(e == N_REPLIERS && request_claimed && swept & 1 << CALLER, abandon());
			load(seen, owner[e]);
			ok = seen != LOOSE && swept & 1 << (seen & 7);
			when(ok && seen & REPLY && FLAW != SWEEP_IGNORES_REQUEST,
			     load(ok, request != ((seen >> 3 & 7) << 2 | e)));
			when(ok, swap(owner[e], seen, CLAIMED | me));
			seen = 0;
			when(ok, discard(e))
		}
		step;
		unswept = unswept & ~swept;
		goto idle
	}
}

active proctype inspector()
{
	atomic {
		setting(FLAW); setting(DEATHS);
		await(n_finished == N_REPLIERS + 1 && !unswept);
		assert(!attached[1] && !attached[2] && owner[1] == LOOSE && owner[2] == LOOSE);
		assert(!request && !request_claimed)
	}
}
