/*
 * Reusing a huge buffer: shm/alloc/huge.h, with the daemon's side in shm/manage/keep.c.
 *
 * Shown: a client that holds the buffer has it alone, and all of its capacity is committed, while
 * the daemon cuts slack and returns the buffer. A dead client's word is swept, and a dead daemon's
 * successor finishes the cut.
 */
#include "mortal.pml"

#define WITHDRAW_BY_STORE 1
#define FLAG_IGNORED 2
#define CUT_WHILE_RELEASED 3
#define EXTENT_NOT_READ_AGAIN 4

#define N 2
#define DAEMON 7

/* A word is generation:4 | holder:3 | live:1, and PENDING has no holder. */
#define make(tagged, holder, live) ((tagged) & 240 | (holder) << 1 | (live))
#define holder(word) ((word) >> 1 & 7)
#define next(tagged) make((tagged) + 16, 0, 0)

byte word;
byte capacity = 2, extent = 2;
byte committed = 2; /* what the kernel has */
bit cutting;
byte users;
bool started;

active [N] proctype client()
{
	byte me = _pid + 1, seen, flag, length, wanted, round;
	bool ok;

	atomic {
		await(started);
		do
		:: round < 2 ->
			round++;
			if :: wanted = 1 :: wanted = 2 fi;
			load(length, extent);
			load(seen, word);
			if
			:: holder(seen) == 0 && length >= wanted ->
				swap(word, seen, make(seen, me, 0))
			:: else -> ok = false
			fi;
			if
			:: ok ->
				when(FLAW != FLAG_IGNORED, load(flag, cutting));
				when(FLAW != EXTENT_NOT_READ_AGAIN, load(length, extent));
				if
				:: !flag && length >= wanted ->
					store(capacity, wanted);
					store(word, make(seen, me, 1));
					users++;
					step;
					assert(users == 1 && committed >= wanted);
					users--
				:: else
				fi;
				store(word, next(seen))
			:: else
			fi;
			seen = 0; flag = 0; length = 0; wanted = 0
		:: else -> break
		od;
dead:		seen = 0; flag = 0; length = 0; wanted = 0; round = 0; ok = false;

		/* The sweep. */
		step;
		when(holder(word) == me, word = next(word))
	}
}

active proctype daemon()
{
	byte me = DAEMON, seen, length;
	bool ok;

	atomic {
		await(started);
		store(cutting, 1);
		load(seen, word);
		if
		:: seen & 1 || FLAW == CUT_WHILE_RELEASED ->
			load(length, capacity);
			store(extent, length);
			store(committed, length)
		:: else
		fi;
		store(cutting, 0);
		goto withdraw;

		/* The next daemon. */
dead:		me = IMMORTAL; seen = 0; length = 0; ok = false;
		step;
		when(cutting && committed, committed = extent);
		store(cutting, 0);
		when(holder(word) == DAEMON && committed, word = next(word));

withdraw:	length = 0;
		load(seen, word);
		if
		:: holder(seen) == 0 && FLAW == WITHDRAW_BY_STORE ->
			store(word, make(seen, DAEMON, 0));
			ok = true
		:: holder(seen) == 0 && FLAW != WITHDRAW_BY_STORE ->
			swap(word, seen, make(seen, DAEMON, 0))
		:: else
		fi;
		when(ok, store(committed, 0));
		seen = 0
	}
}

active proctype starter()
{
	atomic {
		setting(FLAW); setting(DEATHS);
		started = true
	}
}
