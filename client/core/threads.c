/* Which cache each thread has of each connection, and giving them back when the thread ends. */
#include "client/core/cache.h"
#include "client/core/pools.h"

/* One of the calling thread's caches. It may outlive the connection, so it is found by id. */
struct assignment {
	struct assignment *next;
	uint64_t pool_id;
	struct bp_cache *cache;
};

_Thread_local struct bp_current_cache bp_current;

static pthread_once_t assignments_once = PTHREAD_ONCE_INIT;
static pthread_key_t assignments_key;
static bool have_assignments_key;

static void at_thread_exit(void *first_assignment)
{
	bp_current = (struct bp_current_cache){ 0 };
	bp_fork_block();
	for (struct assignment *assignment = first_assignment, *next; assignment;
	     assignment = next) {
		bp_pool *pool = bp_pools_find_locked(assignment->pool_id);

		if (pool)
			bp_cache_unassign_locked(pool, assignment->cache);
		next = assignment->next;
		free(assignment);
	}
	bp_fork_unblock();
}

static void make_assignments_key(void)
{
	have_assignments_key = pthread_key_create(&assignments_key, at_thread_exit) == 0;
}

/* The assignment of a connection that has been closed serves again. */
static struct assignment *spare_assignment_locked(struct assignment *first)
{
	struct assignment *assignment = first;

	while (assignment && bp_pools_find_locked(assignment->pool_id))
		assignment = assignment->next;
	if (assignment)
		return assignment;

	assignment = calloc(1, sizeof(*assignment));
	if (!assignment || pthread_setspecific(assignments_key, assignment) != 0) {
		free(assignment);
		return NULL;
	}
	assignment->next = first;
	return assignment;
}

struct bp_cache *bp_cache_get(bp_pool *pool)
{
	if (bp_current.pool_id == pool->id)
		return bp_current.cache;
	pthread_once(&assignments_once, make_assignments_key);
	if (!have_assignments_key)
		return NULL;

	struct assignment *first = pthread_getspecific(assignments_key), *assignment = first;
	while (assignment && assignment->pool_id != pool->id)
		assignment = assignment->next;

	if (!assignment) {
		bp_fork_block();
		assignment = spare_assignment_locked(first);
		struct bp_cache *cache = assignment ? bp_cache_assign_locked(pool) : NULL;
		bp_fork_unblock();
		if (!cache)
			return NULL;
		assignment->pool_id = pool->id;
		assignment->cache = cache;
	}
	bp_current = (struct bp_current_cache){ pool->id, assignment->cache };
	return assignment->cache;
}
