/*
 * Tracks each thread's caches, one for each connection, and gives them back when the thread ends.
 *
 * Normally the destructor of a pthread key gives them back. But glibc runs only four rounds of
 * destructors. If another destructor uses a pool in the last round, the thread gets a cache that
 * nothing gives back. So this file also lists all threads. Each new thread checks a few listed
 * ones, and gives back the caches of those that have ended.
 */
#include "client/alloc/threads.h"

#include <signal.h>
#include <sys/queue.h>

#include "client/alloc/cache.h"

/*
 * Each new thread checks this many listed threads, to see whether they have ended. It is more than
 * one, so that ended threads leave the list faster than new ones join it.
 */
#define CHECKS_PER_NEW_THREAD 2U

/*
 * Links a thread to its cache for one connection. The connection may be closed before the thread
 * ends, so this holds the connection's id rather than a pointer.
 */
struct assignment {
	struct assignment *next;
	uint64_t pool_id;
	struct bp_cache *cache;
};

struct thread {
	TAILQ_ENTRY(thread) link;
	pid_t id; /* the kernel's thread id; 0 for a thread that was listed before a fork */
	struct assignment *assignments;
};

/* All threads that have caches, least recently checked first. The fork lock guards the list. */
static TAILQ_HEAD(, thread) threads = TAILQ_HEAD_INITIALIZER(threads);

static pthread_once_t key_once = PTHREAD_ONCE_INIT;
static pthread_key_t key;
static bool have_key;

static void retire_locked(struct thread *thread)
{
	for (struct assignment *each = thread->assignments, *next; each; each = next) {
		bp_pool *pool = bp_pools_find_locked(each->pool_id);

		if (pool)
			bp_cache_unassign_locked(pool, each->cache);
		next = each->next;
		free(each);
	}
	TAILQ_REMOVE(&threads, thread, link);
	free(thread);
}

static void at_thread_exit(void *thread)
{
	bp_current = (struct bp_current_cache){ 0 };
	bp_fork_block();
	retire_locked(thread);
	bp_fork_unblock();
}

static void make_key(void)
{
	have_key = pthread_key_create(&key, at_thread_exit) == 0;
}

static void retire_ended_locked(void)
{
	struct thread *next = TAILQ_FIRST(&threads);

	for (unsigned i = 0; i < CHECKS_PER_NEW_THREAD && next; i++) {
		struct thread *thread = next;

		next = TAILQ_NEXT(thread, link);
		if (thread->id && tgkill(getpid(), thread->id, 0) < 0 && errno == ESRCH) {
			retire_locked(thread);
		} else {
			TAILQ_REMOVE(&threads, thread, link);
			TAILQ_INSERT_TAIL(&threads, thread, link);
		}
	}
}

/*
 * In the child of a fork, sets every listed thread's id to 0, so that retire_ended_locked() leaves
 * its caches alone. The forking thread still uses its caches, but has a new id here, so it would
 * look ended. The other threads are gone, and may have left their caches half changed.
 */
void bp_threads_forked(void)
{
	struct thread *thread;

	TAILQ_FOREACH(thread, &threads, link)
	thread->id = 0;
}

static struct thread *list_thread_locked(void)
{
	struct thread *thread = calloc(1, sizeof(*thread));

	if (!thread || pthread_setspecific(key, thread) != 0) {
		free(thread);
		return NULL;
	}
	retire_ended_locked();
	thread->id = gettid();
	TAILQ_INSERT_TAIL(&threads, thread, link);
	return thread;
}

static struct bp_cache *assign_locked(bp_pool *pool, struct thread *thread)
{
	struct assignment *assignment = thread->assignments;

	/* Reuse an assignment whose connection has been closed. */
	while (assignment && bp_pools_find_locked(assignment->pool_id))
		assignment = assignment->next;
	if (!assignment) {
		assignment = calloc(1, sizeof(*assignment));
		if (!assignment)
			return NULL;
		assignment->next = thread->assignments;
		thread->assignments = assignment;
	}
	assignment->cache = bp_cache_assign_locked(pool);
	assignment->pool_id = assignment->cache ? pool->id : 0;
	return assignment->cache;
}

static struct bp_cache *find_or_assign(bp_pool *pool)
{
	struct thread *thread = pthread_getspecific(key);

	for (struct assignment *each = thread ? thread->assignments : NULL; each; each = each->next)
		if (each->pool_id == pool->id)
			return each->cache;

	bp_fork_block();
	if (!thread)
		thread = list_thread_locked();
	struct bp_cache *cache = thread ? assign_locked(pool, thread) : NULL;
	bp_fork_unblock();
	return cache;
}

struct bp_cache *bp_cache_get(bp_pool *pool)
{
	if (bp_current.pool_id == pool->id)
		return bp_current.cache;
	pthread_once(&key_once, make_key);

	struct bp_cache *cache = have_key ? find_or_assign(pool) : NULL;
	if (cache)
		bp_current = (struct bp_current_cache){ pool->id, cache };
	return cache;
}
