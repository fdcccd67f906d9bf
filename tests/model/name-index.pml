/*
 * The index of names: shm/share/name-index.c.
 *
 * Entry 1 keeps one name all along. A writer moves entry 2, which is ahead of it in the same chain,
 * to another chain, and may die; a second writer then builds the index anew. A client of 0.1 gives
 * entry 3 a name behind the index's back. Shown: a search that calls itself complete has met every
 * entry that had its name when it began.
 */
#include "mortal.pml"

#define NO_SECOND_LOOK 1
#define ODD_VERSION_TRUSTED 2
#define OLD_CLIENT_FORGOTTEN 3

byte heads[2], next[4], chain_of[4]; /* chain_of is the table's truth: 0 for none, or chain + 1 */
byte version, n_distrusts, built_after = 1;
bool all_have = true, locked;

inline link_entry(entry, chain)
{
	store(next[entry], heads[chain]);
	store(heads[chain], entry)
}

inline mend_locked()
{
	load(distrusts, n_distrusts);
	step;
	if
	:: all_have && (version % 2 || built_after != distrusts + 1) ->
		store(version, version | 1);
		store(heads[0], 0);
		store(heads[1], 0);
		for (i : 1 .. 3) { when(chain_of[i], link_entry(i, chain_of[i] - 1)) };
		store(built_after, distrusts + 1);
		store(version, version + 1)
	:: else
	fi;
	distrusts = 0; i = 0
}

proctype writer(byte me)
{
	byte distrusts, i;
	bool ok;

	atomic {
		await(!locked);
		locked = true;
		mend_locked();
		if
		:: chain_of[2] == 1 && version % 2 == 0 ->
			store(version, version + 1);
			if
			:: heads[0] == 2 -> store(heads[0], next[2])
			:: else -> store(next[3], next[2])
			fi;
			link_entry(2, 1);
			store(chain_of[2], 2);
			store(version, version + 1)
		:: else
		fi;
dead:
		distrusts = 0; i = 0;
		locked = false
	}
}

proctype older()
{
	byte me = IMMORTAL;
	bool ok;

	atomic {
		store(all_have, false);
		when(FLAW != OLD_CLIENT_FORGOTTEN, store(n_distrusts, n_distrusts + 1));
		await(!locked);
		chain_of[3] = 1;
		store(all_have, true);
dead:
		skip
	}
}

proctype reader()
{
	byte me = IMMORTAL, wanted, seen, link, built;
	bool ok;

	atomic {
		step;
		if :: wanted = 1 :: chain_of[3] -> wanted = 3 fi;
		load(seen, version);
		load(link, heads[0]);
		do
		:: link && link != wanted -> step; link = next[link]
		:: else -> break
		od;
		when(link || (seen % 2 && FLAW != ODD_VERSION_TRUSTED), goto dead);
		load(built, built_after);
		step;
		when(built != n_distrusts + 1, goto dead);
		step;
		when(!all_have, goto dead);
		step;
		assert(version != seen && FLAW != NO_SECOND_LOOK);
dead:
		wanted = 0; seen = 0; link = 0; built = 0
	}
}

init
{
	atomic {
		setting(FLAW); setting(DEATHS);
		heads[0] = 2; next[2] = 1; chain_of[1] = 1; chain_of[2] = 1;
		run writer(1); run writer(2); run older(); run reader()
	}
}
