/*
 * The index of returned jobs: shm/message/returned-index.c. The tree has a root, two nodes and
 * three leaves of one word each; the first two leaves share a node. Two workers each search it, and
 * return what they have taken. One job starts in the index, and the second worker has another.
 *
 * Shown, whoever dies where: a job that has been marked can be reached wherever the others are
 * stopped, each job is found in the end, and a search that finds nothing leaves the tree empty.
 *
 * A serial number is only ever compared with an earlier reading of its own node. So in place of
 * numbers that never come twice, each change takes away the readings that others have made.
 */
#include "mortal.pml"

#define NO_SERIAL 1
#define MARK_FROM_THE_ROOT 2
#define MARK_STOPS_AT_A_SET_BIT 3
#define CHILD_READ_FIRST 4
#define SWEEP_MARKS_NOTHING 5
#define EMPTY_NODE_KEPT 6

#define N_WORKERS 2
#define N_LEAVES 3
#define ROOT 2

/* A word is one of these, or the number of the worker that holds it. */
#define UNUSED 0
#define RETURNED 3

byte ROUNDS; /* searches by each worker */
byte LEAF; /* of the second worker's job */

byte word[N_LEAVES];
byte mask[ROOT + 1];
byte readers[ROOT + 1]; /* a bit for each process whose reading of the node still stands */
byte marked; /* a bit for each job whose marking is complete, and that is not yet taken */
byte marking[N_LEAVES]; /* a bit for each process whose job is still the one that it marks */
byte unswept, n_finished;

#define OWN_BIT (1 << me)
#define node_of(level, leaf) ((level) -> ROOT : (leaf) / 2)
#define bit_of(level, leaf) (1 << ((level) -> (leaf) / 2 : (leaf) % 2))
#define is_marked(level, leaf) (mask[node_of(level, leaf)] & bit_of(level, leaf))
#define can_be_found(leaf) (!(marked & 1 << (leaf)) || (is_marked(0, leaf) && is_marked(1, leaf)))

inline mark_level(at)
{
	step; may_die();
	ok = is_marked(at, leaf) > 0;
	when(!ok || FLAW != NO_SERIAL, readers[node_of(at, leaf)] = 0);
	mask[node_of(at, leaf)] = mask[node_of(at, leaf)] | bit_of(at, leaf)
}

inline mark()
{
	marking[leaf] = marking[leaf] | OWN_BIT;
	mark_level(FLAW == MARK_FROM_THE_ROOT);
	when(!ok || FLAW != MARK_STOPS_AT_A_SET_BIT, mark_level(FLAW != MARK_FROM_THE_ROOT));
	when(marking[leaf] & OWN_BIT, marked = marked | 1 << leaf);
	marking[leaf] = marking[leaf] & ~OWN_BIT
}

#define child_is_empty() (level -> !mask[leaf / 2] : word[leaf] != RETURNED)
#define NODE node_of(level, leaf)

inline prune(from)
{
	for (level : from .. 1) {
		when(FLAW == CHILD_READ_FIRST, load(ok, child_is_empty()); when(!ok, break));
		load(seen, mask[NODE]);
		readers[NODE] = readers[NODE] | OWN_BIT;
		load(ok, child_is_empty() || FLAW == CHILD_READ_FIRST);
		when(ok, swap(mask[NODE], (readers[NODE] & OWN_BIT -> seen : 255),
			      seen & ~bit_of(level, leaf)));
		readers[NODE] = readers[NODE] & ~OWN_BIT;
		when(!ok || seen & ~bit_of(level, leaf), break)
	}
	level = 0; seen = 0
}

/* Takes the job at `leaf`, or leaves N_LEAVES there. */
inline search()
{
	for (leaf : 0 .. N_LEAVES - 1) {
		load(ok, is_marked(1, leaf) > 0);
		if
		:: ok ->
			load(seen, mask[leaf / 2]);
			if
			:: !seen && FLAW != EMPTY_NODE_KEPT -> prune(1)
			:: seen & bit_of(0, leaf) ->
				seen = 0;
				swap_and(word[leaf], RETURNED, me,
					 marked = marked & ~(1 << leaf); marking[leaf] = 0);
				when(ok, break);
				prune(0)
			:: else -> seen = 0
			fi
		:: else
		fi
	}
}

inline give_back()
{
	store(word[leaf], RETURNED);
	mark()
}

active [N_WORKERS] proctype worker()
{
	byte me = _pid + 1, seen, leaf, level, round;
	bool ok;

	atomic {
		step;
		when(me == 2, leaf = LEAF; give_back());
		for (round : 1 .. ROUNDS) {
			search();
			if
			:: leaf < N_LEAVES -> give_back()
			:: leaf < N_LEAVES -> store(word[leaf], UNUSED)
			:: else
			fi
		}
		goto finished;
dead:
		unswept = unswept | OWN_BIT;
		for (leaf : 0 .. N_LEAVES - 1) {
			readers[leaf] = readers[leaf] & ~OWN_BIT;
			marking[leaf] = marking[leaf] & ~OWN_BIT
		}
finished:
		seen = 0; leaf = 0; level = 0; round = 0; ok = false;
		n_finished++
	}
}

/* It looks at one moment of its choice, at which the others count as stopped. */
active proctype bystander()
{
end:	atomic { await(!(can_be_found(0) && can_be_found(1) && can_be_found(2))) -> assert(false) }
}

/* It sweeps, which marks like any return. What is left must then all come to one more worker. */
active proctype inspector()
{
	byte me = INSPECTOR, seen, leaf, level;
	bool ok;

	atomic {
		setting(FLAW); setting(DEATHS); setting(ROUNDS); setting(LEAF);
		word[0] = RETURNED; mask[0] = 1; mask[ROOT] = 1; marked = 1;
		word[LEAF] = 2;
		await(n_finished == N_WORKERS);
		for (leaf : 0 .. N_LEAVES - 1) {
			ok = word[leaf] != RETURNED || FLAW != SWEEP_MARKS_NOTHING;
			when(unswept && word[leaf] && ok, give_back())
		}
		do
		:: search();
			when(leaf == N_LEAVES, break)
		od;
		assert(!word[0] && !word[1] && !word[2] && !mask[ROOT]);
dead:
		skip
	}
}
