/*
 * The places where a refill looks for pooled buffers. Each call returns how many buffers it took,
 * and notes what it met in the search. refill.c decides from that whether to look again.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/alloc/arena.h"

/* How often a thread loses new room to rivals before it tries something else. */
#define BP_RACES_MAX 4U

struct bp_search {
	bp_pool *pool;
	uint32_t home;
	unsigned size_class;
	struct bp_cached *buffers;
	unsigned n;
	enum bp_reach first_reach; /* BP_REACH_LISTS, unless shm/alloc/gather.h places the class */
	bool met_busy; /* an arena that could not be searched */
	bool all_busy; /* the last look at all arenas could search none */
	bool under_pressure; /* the first search has found nothing */
	uint64_t first_busy_ns; /* when it first gave up on a lock, or 0 */
	bool caches_left; /* some could not be taken back */
	int cause; /* what to report, if nothing is found */
	int answer; /* the daemon's last: 0 or an error; positive if it has not been asked */
	uint64_t n_commits; /* the pool's, at its last promise of room */
	unsigned n_promises; /* since that count changed */
};

/* Prepares a search for 1 to `n` buffers, which starts at the arena `home`. */
void bp_search_init(struct bp_search *search, bp_pool *pool, uint32_t home, unsigned size_class,
		    struct bp_cached *buffers, unsigned n);

/* The thread's arena, a spare chunk, the daemon while the budget has room, and the other arenas. */
int bp_search_arenas(struct bp_search *search);

/* The daemon's fallback arena. Does nothing unless the last search found every arena locked. */
int bp_search_without_locks(struct bp_search *search);

/* Every thread's cache, and then the daemon's last word, which a `patient` caller waits for. */
int bp_search_last_resorts(struct bp_search *search, bool patient);

/* The daemon found room, but a rival was faster. A busy arena's room is not lost yet. */
bool bp_search_lost_race(const struct bp_search *search);

/* The error to report if the search ends here. */
int bp_search_error(const struct bp_search *search);
