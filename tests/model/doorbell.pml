/*
 * The doorbell's flag: shm/region/doorbell.h, with shm/alloc/reclaim.c and daemon/pool/idle-watch.c.
 *
 * Shown: while the daemon sleeps, the next release rings; it does not sleep beside a buffer whose
 * release has returned, unless a client has armed the flag to take that buffer itself; and a client
 * that is refused has missed no buffer whose release returned before its call. A death stands for a
 * stop that never ends, since nothing here is swept.
 */
#include "mortal.pml"

#define CLEAR_THEN_WAKE 1
#define NO_SECOND_LOOK 2
#define ARMING_KEEPS_READING 3

#define N 2
#define READING 64
#define MARK 128

byte DAEMON, REFUSERS;

bit asleep;
byte doorbell, reclaimed_at;
byte cached; /* a bit for each releaser's buffer */
byte returned; /* those of them whose release has returned */
bool sleeping; /* the daemon, in its futex wait on the flag */
bool started;
byte n_finished;

inline arm()
{
	load(seen, asleep);
	if
	:: !seen ->
		when(FLAW != ARMING_KEEPS_READING, store(reclaimed_at, 0));
		store(asleep, 1);
		when(FLAW != ARMING_KEEPS_READING, store(reclaimed_at, 0))
	:: else
	fi;
	seen = 0
}

/* One buffer after the other, as the walk does. */
inline reclaim()
{
	step;
	found = cached & 1; cached = cached & ~1; returned = returned & ~1;
	step;
	found = found | cached & 2; cached = cached & ~2; returned = returned & ~2
}

active [N] proctype releaser()
{
	byte me = _pid + 1, seen;
	bool ok;

	atomic {
		await(started);
		cached = cached | me;
		load(seen, asleep);
		if
		:: seen ->
			store(doorbell, doorbell + 1);
			store(asleep, 0);
			when(FLAW == CLEAR_THEN_WAKE, step; may_die());
			sleeping = false
		:: else
		fi;
		returned = returned | cached & me;
dead:
		seen = 0;
		n_finished++
	}
}

active [2] proctype refuser()
{
	byte me = _pid + 1, seen, reading, found, owed;
	bool ok;

	atomic {
		await(started);
		when(_pid - N >= REFUSERS, goto dead);
		owed = returned;
		arm();
		load(reading, READING | doorbell);
		load(seen, reclaimed_at);
		if
		:: seen != reading ->
			store(reclaimed_at, MARK | me);
			reclaim();
			swap(reclaimed_at, MARK | me, reading)
		:: else
		fi;
		assert(!(owed & cached));
dead:
		seen = 0; reading = 0; found = 0; owed = 0; ok = false;
		n_finished++
	}
}

active proctype daemon()
{
	byte me = IMMORTAL, seen, found;
	bool ok;

	atomic {
		await(started);
		do
		:: !DAEMON -> break
		:: else ->
			reclaim();
			if
			:: !found ->
				arm();
				when(FLAW != NO_SECOND_LOOK, reclaim());
				step;
				sleeping = !found && asleep;
end:
				await(!sleeping)
			:: else
			fi;
			found = 0
		od;
dead:
		skip
	}
}

active proctype inspector()
{
	atomic {
		setting(FLAW); setting(DEATHS); setting(DAEMON); setting(REFUSERS);
		started = true;
		await(n_finished == N + 2 && (sleeping || !DAEMON));
		assert(!DAEMON || asleep && (REFUSERS || !returned))
	}
}
