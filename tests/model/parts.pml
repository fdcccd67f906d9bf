/*
 * Parts: shm/share/parts.c, with its part of the sweep. The table has two entries. One client
 * attaches two parts to its carrier, and another attaches one. Each then reads its parts or takes
 * them back, and frees its carrier. A client that finds the table full collects, and so does the
 * daemon at any time.
 *
 * Shown, whoever dies where, the daemon included: a live carrier has all of its own parts, a failed
 * send gives them all back, and no entry or reference is left.
 */
#include "mortal.pml"

#define COLLECT_WITHOUT_CLAIM 1
#define FREE_BEFORE_DROP 2
#define WORD_NOT_CHECKED 3
#define WORD_BEFORE_ENTRY 4
#define SWEEP_SKIPS_COLLECTORS 5
#define DETACH_FREES_FIRST 6

#define N_CLIENTS 2
#define DAEMON 3
#define N_ENTRIES 2
#define N_PARTS 3
#define NO_ENTRY N_ENTRIES

/* An entry's `carrier` is 0, a process's number, or such a handle. No handle comes twice. */
#define handle_of(client) (DAEMON + (client))
#define is_freed(handle) ((handle) > DAEMON && !is_live[(handle) - DAEMON])

/* A part's word is 0 once it is dropped, its holder's number, or this. */
#define in_entry(e) (DAEMON + 1 + (e))

/* The first client's parts are 0 and 1, and the second's is 2. */
#define FIRST_PART (2 * (me - 1))
#define LAST_PART me

bool is_live[N_CLIENTS + 1] = true;
byte word[N_PARTS];
byte carrier[N_ENTRIES], word_id[N_ENTRIES], next[N_ENTRIES];
byte unswept, n_finished;

/* Empties entry `e`, if its `carrier` still reads `seen`. */
inline collect()
{
	swap(carrier[e], seen, (FLAW == COLLECT_WITHOUT_CLAIM -> seen : me));
	if
	:: ok ->
		when(FLAW == FREE_BEFORE_DROP, store(carrier[e], 0));
		load(seen, word_id[e]);
		load(held, word[seen]);
		when(held == in_entry(e) || FLAW == WORD_NOT_CHECKED, swap(word[seen], held, 0));
		held = 0; seen = 0;
		when(FLAW != FREE_BEFORE_DROP, store(carrier[e], 0))
	:: else -> seen = 0
	fi
}

inline collect_all(dead_ones)
{
	for (e : 0 .. N_ENTRIES - 1) {
		load(seen, carrier[e]);
		when(seen, load(ok, is_freed(seen) || (seen <= DAEMON && dead_ones & 1 << seen)));
		when(ok, collect());
		seen = 0
	}
	e = 0
}

/* Leaves the entry in `e`, or NO_ENTRY. */
inline claim()
{
	for (e : 0 .. N_ENTRIES - 1) {
		swap(carrier[e], 0, handle_of(me));
		when(ok, break)
	}
}

inline fill()
{
	store(next[e], first);
	first = e;
	when(FLAW == WORD_BEFORE_ENTRY, store(word[part], in_entry(e)));
	store(word_id[e], part);
	when(FLAW != WORD_BEFORE_ENTRY, store(word[part], in_entry(e)))
}

inline detach()
{
	do
	:: first == NO_ENTRY -> break
	:: else ->
		e = first;
		load(first, next[e]);
		when(FLAW == DETACH_FREES_FIRST, store(carrier[e], 0));
		load(seen, word_id[e]);
		swap(word[seen], in_entry(e), me);
		seen = 0;
		when(FLAW != DETACH_FREES_FIRST, store(carrier[e], 0))
	od;
	for (part : FIRST_PART .. LAST_PART) {
		assert(word[part] == me);
		word[part] = 0
	}
}

inline read_parts()
{
	step;
	e = first;
	for (seen : 0 .. LAST_PART - FIRST_PART) {
		assert(e != NO_ENTRY && carrier[e] == handle_of(me));
		assert(word_id[e] == LAST_PART - seen && word[word_id[e]] == in_entry(e));
		e = next[e]
	}
	seen = 0
}

/* bp_parts_release(). If someone else breaks the list, that one goes on to collect the rest. */
inline release_parts()
{
	do
	:: when(first == NO_ENTRY, break);
		e = first;
		load(ok, carrier[e] == handle_of(me));
		when(!ok, break);
		load(first, next[e]);
		seen = handle_of(me);
		collect()
	od
}

active [N_CLIENTS] proctype client()
{
	byte me = _pid + 1, seen, held, e, part, first = NO_ENTRY;
	bool ok;

	atomic {
		step;
		for (part : FIRST_PART .. LAST_PART) {
			claim();
			when(e == NO_ENTRY, collect_all(0); claim());
			when(e == NO_ENTRY, break);
			fill()
		}
		if
		:: part > LAST_PART -> read_parts()
		:: detach()
		fi;
		e = 0; part = 0;
		store(is_live[me], false);
		if
		:: release_parts()
		:: true /* as a client of an older release */
		fi;
		goto finished;
dead:
		unswept = unswept | 1 << me;
finished:
		seen = 0; held = 0; e = 0; part = 0; first = 0; ok = false;
		n_finished++
	}
}

bool is_idle;

/* An entry that the daemon was emptying when it died is its successor's to sweep. */
active proctype daemon()
{
	byte me = DAEMON, seen, held, e, swept;
	bool ok;

	atomic {
		goto idle;
dead:
		unswept = unswept | 1 << me;
idle:
		seen = 0; held = 0; e = 0; swept = 0; ok = false;
		is_idle = true;
end:		await(unswept || is_freed(carrier[0]) || is_freed(carrier[1]));
		is_idle = false;
		swept = unswept;
		for (e : 0 .. N_PARTS - 1) {
			when(word[e] <= N_CLIENTS && swept & 1 << word[e], word[e] = 0)
		}
		for (e : 1 .. N_CLIENTS) {
			when(swept & 1 << e, is_live[e] = false)
		}
		collect_all((FLAW == SWEEP_SKIPS_COLLECTORS -> 0 : swept));
		unswept = unswept & ~swept;
		goto idle
	}
}

active proctype inspector()
{
	atomic {
		setting(FLAW); setting(DEATHS);
		word[0] = 1; word[1] = 1; word[2] = 2;
		await(n_finished == N_CLIENTS && is_idle && !unswept && !is_freed(carrier[0]) &&
		      !is_freed(carrier[1]));
		assert(!carrier[0] && !carrier[1] && !word[0] && !word[1] && !word[2])
	}
}
