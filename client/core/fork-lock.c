#include "client/core/fork-lock.h"

#include "util/util.h"

static pthread_mutex_t fork_mutex = PTHREAD_MUTEX_INITIALIZER;
/* A recursive mutex would not do: its owner has another thread id in the child. */
static _Thread_local unsigned fork_depth __attribute__((tls_model("initial-exec")));

static int holder_cancel_state;

void bp_fork_block(void)
{
	if (fork_depth++ > 0)
		return;
	pthread_mutex_lock(&fork_mutex);
	holder_cancel_state = bp_cancel_disable();
}

void bp_fork_unblock(void)
{
	if (--fork_depth > 0)
		return;
	bp_cancel_restore(&holder_cancel_state);
	pthread_mutex_unlock(&fork_mutex);
}
