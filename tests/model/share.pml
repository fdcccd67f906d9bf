/*
 * Shared references: shm/share/ref.c and shm/share/cells.c, with the sweep and the return of a chunk. One
 * record goes through its generations, and each line has one cell.
 *
 * Shown: a buffer is never freed while a living client holds it; a holder's release succeeds; a
 * retain never lands on another generation; and once all have released or been swept, the buffer
 * is free and no cell is left.
 */
#include "mortal.pml"

#define VACANT_WORD_UNCHANGED 1
#define RETAIN_NOT_AFFIRMED 2
#define SWEEP_SKIPS_VACANT 3
#define COMMIT_KEEPS_CELLS 4
#define LATE_CELL_KEPT 5
#define NO_STAMP 6

bit THREADS; /* the two who retain are threads of one client */
bit WRAPS; /* a vacant word's value has come round after every retain, and so never changes */
byte OLD; /* a set of clients that neither set nor clear stamps, as in release 0.1 */
bit RETURNS; /* the chunk may go back to the kernel between two generations */

#define CELLS 2
#define RECORD CELLS /* the record's word lies after the cells */
#define NONE 255
#define DAEMON 4

/* A word is generation:4 | shared:1 | holder:3 | form:2 | value:3. A cell has no generation. */
#define GENERATION 512
#define SHARED 256
#define STAGED 8
#define ENDING 24
#define OWNERSHIP 248
#define mark(holder) ((holder) << 5)
#define tag(word) ((word) & ~511)
#define value(word) ((word) & 7)
#define holder_of(word) ((word) >> 5 & 7)
#define is_vacant(word) (((word) & (SHARED | ENDING)) == (SHARED | ENDING))
#define is_live(word) (is_vacant(word) || (((word) & ENDING) == 0 && value(word)))
#define is_unused(word) (((word) & 511) == 0)

short words[CELLS + 1];
byte n_probes;
bool committed = true;
byte ended, swept; /* sets of clients */

/* The model's own bookkeeping. */
byte holding; /* a set of threads, each with a reference that a call gave it */
byte n_threads[DAEMON], dying; /* a client's lease ends when all its threads are gone */
byte n_finished;
bool daemon_busy, inspected;

#define LOCALS \
	short handle, word, seen; \
	byte at; \
	bool ok

#define forget() word = 0; seen = 0; at = 0

/* Sets `seen` to the record's word if `handle` names a live buffer, else to 0. */
inline look_up()
{
	load(seen, words[RECORD]);
	when(!is_live(seen) || tag(seen) != handle, seen = 0)
}

/* Sets `at` and `word`; `at` is NONE if no cell matches. */
inline bp_cells_find(mask, pattern)
{
	at = 0;
	do
	:: word = 0;
		step;
		when(at >= n_probes, at = NONE; break);
		load(word, words[at]);
		when(word && (word & mask) == pattern, break);
		at++
	od
}

/* Sets `at` and `word`. Else `at` is NONE, and `seen` is 0 for -ESTALE and 1 for -EPERM. */
inline find_own()
{
	forget();
	look_up();
	at = NONE;
	if
	:: (seen & OWNERSHIP) == mark(holder) -> at = RECORD; word = seen
	:: (seen & OWNERSHIP) != mark(holder) && (seen & SHARED) ->
		seen = 0;
		bp_cells_find(OWNERSHIP, mark(holder));
		look_up();
		when(!seen, at = NONE; word = 0)
	:: else
	fi;
	seen = seen != 0
}

/* From a cached word to a free one. How the arena does that is no part of this model. */
#define dispose(cached) swap(words[RECORD], cached, tag(cached))

#define next_of(word) (tag(word) + GENERATION | mark(holder))

inline close_if_unheld()
{
	do
	:: forget();
		load(seen, words[RECORD]);
		when(!is_vacant(seen), break);
		bp_cells_find(0, 0);
		when(at != NONE, break);
		if
		:: holder_of(seen) != holder && FLAW != NO_STAMP && !(OLD >> holder & 1) ->
			swap(words[RECORD], seen, seen & ~mark(7) | mark(holder));
			ok = false
		:: else ->
			swap_and(words[RECORD], seen, next_of(seen) | ENDING, assert(holding == 0))
		fi;
		when(ok,
		     seen = next_of(seen);
		     store(n_probes, 0);
		     store(words[RECORD], seen);
		     dispose(seen);
		     break)
	od;
	forget()
}

/* Empties `word` at `at`, and sets `ok`. */
inline let_go()
{
	if
	:: at == RECORD && !(word & SHARED) ->
		swap_and(words[at], word, next_of(word), assert(holding == 0));
		when(ok, dispose(next_of(word)); ok = true)
	:: else ->
		swap(words[at], word, (at == RECORD -> tag(word) | SHARED | ENDING : 0));
		when(ok, close_if_unheld(); ok = true)
	fi
}

inline bp_ref_drop()
{
	step;
	if
	:: !committed
	:: committed && at == RECORD && is_vacant(word) -> close_if_unheld()
	:: else ->
		let_go();
		when(!ok, word = word | SHARED; let_go())
	fi;
	forget(); ok = false
}

inline bp_ref_release()
{
	do
	:: find_own();
		assert(at != NONE);
		if
		:: value(word) > 1 -> swap(words[at], word, word - 1)
		:: else -> let_go()
		fi;
		when(ok, break)
	od;
	forget(); ok = false
}

/* These three set `ok`. */
inline affirm_shared()
{
	do
	:: look_up();
		if
		:: !seen -> ok = FLAW == RETAIN_NOT_AFFIRMED; break
		:: is_vacant(seen) && FLAW != VACANT_WORD_UNCHANGED ->
			swap(words[RECORD], seen, (seen + !WRAPS) & ~(OLD >> holder & 1 -> 0 : mark(7)))
		:: seen && !(seen & SHARED) -> swap(words[RECORD], seen, seen | SHARED)
		:: else -> ok = true
		fi;
		when(ok, break)
	od;
	seen = 0
}

/* With bp_cells_add() before and bp_ref_unstage() after. */
inline add_cell()
{
	forget();
	look_up();
	seen = seen != 0;
	do
	:: seen && !ok && at < CELLS ->
		store(n_probes, (n_probes > at -> n_probes : at + 1));
		swap(words[at], 0, mark(holder) | STAGED);
		when(!ok, at++)
	:: else -> break
	od;
	if
	:: ok ->
		affirm_shared();
		if
		:: ok -> swap(words[at], mark(holder) | STAGED, mark(holder) | 1); assert(ok)
		:: else ->
			when(committed || FLAW != LATE_CELL_KEPT,
			     swap(words[at], mark(holder) | STAGED, 0));
			close_if_unheld();
			ok = false
		fi
	:: else
	fi
}

inline bp_ref_retain()
{
	do
	:: find_own();
		if
		:: at != NONE -> swap(words[at], word, word + 1)
		:: at == NONE && seen -> add_cell(); break
		:: else -> ok = false; break
		fi;
		when(ok && at == RECORD, break);

		/* confirm_count() */
		when(ok,
		     forget();
		     load(seen, words[RECORD]);
		     ok = tag(seen) == handle;
		     when(!ok, handle = tag(seen); bp_ref_release());
		     break)
	od;
	forget()
}

inline hold_and_release()
{
	assert(is_live(words[RECORD]) && tag(words[RECORD]) == handle);
	holding = holding | 1 << me;
	step;
	may_die();
	holding = holding & ~(1 << me);
	bp_ref_release();
	handle = 0
}

/* Thread 1 allocates and releases, once or twice. The others retain what is live as they start. */
proctype thread(byte me, holder)
{
	LOCALS;

	atomic {
		if
		:: me == 1 ->
			do
			:: await(committed && is_unused(words[RECORD]) &&
				 words[RECORD] < 3 * GENERATION) ->
				handle = words[RECORD];
				words[RECORD] = handle | mark(holder) | 1;
				hold_and_release()
			:: await(words[RECORD] > GENERATION) -> break
			od
		:: else ->
			step;
			handle = tag(words[RECORD]);
			bp_ref_retain();
			when(ok, hold_and_release())
		fi;
		may_die();
		goto finished;
dead:
		dying = dying | 1 << holder;
finished:
		holding = holding & ~(1 << me);
		handle = 0; ok = false; forget();
		n_threads[holder]--;
		when(n_threads[holder] == 0, ended = ended | dying & 1 << holder);
		n_finished++
	}
}

#define clear_cells() for (i : 0 .. CELLS - 1) { words[i] = 0 }; i = 0

/* It may die in a sweep, and the next daemon then sweeps for it too. */
proctype daemon()
{
	byte me = DAEMON, holder = DAEMON, gone, i;
	bool returned;
	LOCALS;

	atomic {
		do
		:: inspected -> break
		:: await(ended != swept) ->
			gone = ended & ~swept;
			daemon_busy = true;
			for (i : 0 .. RECORD) {
				load(word, words[i]);
				at = i;
				when((is_vacant(word) -> FLAW != SWEEP_SKIPS_VACANT :
				      !is_unused(word) && (gone >> holder_of(word) & 1)),
				     bp_ref_drop());
				forget()
			};
			swept = swept | gone;
			gone = 0; i = 0; daemon_busy = false
		:: await(RETURNS && !returned && is_unused(words[RECORD])) ->
			returned = true;
			committed = false;
			step;
			clear_cells();
			n_probes = 0
		:: await(!committed) ->
			when(FLAW != COMMIT_KEEPS_CELLS, clear_cells());
			daemon_busy = true;
			step;
			committed = true;
			daemon_busy = false
		:: false ->
dead:
			ended = ended | 1 << DAEMON;
			swept = swept & ~(1 << DAEMON);
			gone = 0; i = 0; forget()
		od
	}
}

init
{
	byte i;

	atomic {
		setting(FLAW); setting(DEATHS); setting(THREADS); setting(RETURNS); setting(WRAPS); setting(OLD);
		words[RECORD] = GENERATION;
		n_threads[1] = 1;
		n_threads[2] = 1 + THREADS;
		n_threads[3] = 1 - THREADS;
		run thread(1, 1);
		run thread(2, 2);
		run thread(3, 3 - THREADS);
		run daemon();

		await(n_finished == 3 && ended == swept && committed && !daemon_busy);
		assert(is_unused(words[RECORD]));
		for (i : 0 .. CELLS - 1) { assert(words[i] == 0) };
		inspected = true
	}
}
