/*
 * The sources that a refill tries for pooled buffers. Each call returns how many buffers it took,
 * and records in struct bp_search what got in its way. From that, refill.c decides whether to try
 * again.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/alloc/arena.h"

/*
 * Another thread may take the room that the daemon has just made. After this many such losses, a
 * thread stops simply asking again, and tries other sources.
 */
#define BP_RACES_MAX 4U

struct bp_search {
	bp_pool *pool;
	uint32_t home;
	unsigned size_class;
	struct bp_cached *buffers;
	unsigned n;
	/*
	 * Which chunks of an arena to try first. It is BP_REACH_LISTS, unless the pool keeps small
	 * and large buffers apart (see shm/alloc/gather.h).
	 */
	enum bp_reach first_reach;
	bool met_busy; /* some arena was locked, and could not be searched */
	bool all_busy; /* the last pass over the arenas found every one locked */
	bool under_pressure; /* the first pass over the arenas found no buffer */
	uint64_t first_busy_ns; /* when the search first gave up on an arena's lock, or 0 */
	bool caches_left; /* the last reclaim could not take back every cached buffer */
	int cause; /* the error to report if nothing is found */
	int answer; /* the daemon's last answer: 0 or an error; positive if not asked yet */
	uint64_t n_commits; /* the pool's count of commits when the daemon last reported room */
	unsigned n_promises; /* how often the daemon has reported room since n_commits changed */
};

/* Prepares a search for 1 to `n` buffers, which starts at the arena `home`. */
void bp_search_init(struct bp_search *search, bp_pool *pool, uint32_t home, unsigned size_class,
		    struct bp_cached *buffers, unsigned n);

/*
 * Tries the thread's arena, a spare chunk, the daemon while the budget has room, and the other
 * arenas.
 */
int bp_search_arenas(struct bp_search *search);

/* Tries the daemon's fallback arena, but only if the last search found every arena locked. */
int bp_search_without_locks(struct bp_search *search);

/*
 * Reclaims every thread's cache, and then asks the daemon a last time. With `patient`, it waits for
 * a daemon that is slow or restarting.
 */
int bp_search_last_resorts(struct bp_search *search, bool patient);

/*
 * Whether the daemon made room and another thread took it first. False if an arena was locked,
 * since the room may still be in that arena.
 */
bool bp_search_lost_race(const struct bp_search *search);

/* The error to report if the search ends here. */
int bp_search_error(const struct bp_search *search);
