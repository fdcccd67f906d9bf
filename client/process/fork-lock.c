#include "client/process/fork-lock.h"

#include <stdatomic.h>

#include "util/util.h"

#define FORK_PATIENCE_NS BP_NS_PER_S
#define TURNSTILE_SLICE_NS (50 * BP_NS_PER_MS)
#define NO_FORK UINT64_MAX

#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

/*
 * A thread takes `turnstile`, then `mutex`, and then releases `turnstile`. For the length of a
 * fork, the forking thread holds only `turnstile`, which keeps the other threads out.
 */
static pthread_mutex_t turnstile = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static _Atomic uint64_t fork_overdue_ns = NO_FORK;

/* A recursive mutex would not do: its owner has another thread id in the child. */
static THREAD_LOCAL unsigned depth;
static THREAD_LOCAL bool forking;

static int holder_cancel_state;
static void (*parent_handler)(void), (*child_handler)(void);

/* Takes the turnstile. False, without it, if a fork has held it for over FORK_PATIENCE_NS. */
static bool enter_turnstile(void)
{
	int error = pthread_mutex_trylock(&turnstile);

	while (error && bp_now_ns() < fork_overdue_ns) {
		struct timespec until;

		/* ThreadSanitizer does not know pthread_mutex_clocklock(). */
		clock_gettime(CLOCK_REALTIME, &until);
		until = bp_timespec((uint64_t)until.tv_sec * BP_NS_PER_S + (uint64_t)until.tv_nsec +
				    TURNSTILE_SLICE_NS);
		error = pthread_mutex_timedlock(&turnstile, &until);
	}
	return !error;
}

void bp_fork_block(void)
{
	if (depth++ > 0)
		return;

	/* A program's fork handler may call the library; that thread has the turnstile already. */
	const bool entered = !forking && enter_turnstile();
	pthread_mutex_lock(&mutex);
	if (entered)
		pthread_mutex_unlock(&turnstile);
	holder_cancel_state = bp_cancel_disable();
}

void bp_fork_unblock(void)
{
	if (--depth > 0)
		return;
	bp_cancel_restore(&holder_cancel_state);
	pthread_mutex_unlock(&mutex);
}

bool bp_fork_is_blocked(void)
{
	return depth > 0;
}

static void before_fork(void)
{
	pthread_mutex_lock(&turnstile);
	forking = true;

	/* Waits for the thread that passed the turnstile last. */
	bp_fork_block();
	fork_overdue_ns = bp_now_ns() + FORK_PATIENCE_NS;
	bp_fork_unblock();
}

static void after_fork(void (*handler)(void))
{
	bp_fork_block();
	handler();
	bp_fork_unblock();

	fork_overdue_ns = NO_FORK;
	forking = false;
	pthread_mutex_unlock(&turnstile);
}

static void after_fork_in_parent(void)
{
	after_fork(parent_handler);
}

static void after_fork_in_child(void)
{
	/* A thread that bypassed an overdue fork may hold `mutex`, and does not exist here. */
	if (pthread_mutex_trylock(&mutex) == 0)
		pthread_mutex_unlock(&mutex);
	else
		pthread_mutex_init(&mutex, NULL);
	after_fork(child_handler);
}

int bp_fork_install_handlers(void (*in_parent)(void), void (*in_child)(void))
{
	/*
	 * Threads call malloc() under this lock, so a fork must take this lock before the
	 * allocator's locks. An allocator such as jemalloc registers its handlers at its first
	 * call: make that now.
	 */
	void *volatile first_call = malloc(1);

	free(first_call);
	parent_handler = in_parent;
	child_handler = in_child;
	return -pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
}
