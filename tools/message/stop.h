/*
 * An orderly end on SIGHUP, SIGINT, SIGTERM and SIGPIPE. Dying at once would lose no job, but one
 * that was done and not yet acknowledged would be delivered again. So the signal is only noted, the
 * message in hand is finished, and then the command dies of that signal, as its shell expects.
 */
#pragma once

#include <sys/types.h>

#include "tools/cli/cli.h"

/*
 * From now on those signals end the pool's waits with -EINTR; one that came ignored stays so.
 * Unless `patient`, the command has a second left to live, as it may be stuck in write().
 */
void bp_stop_catch(bp_pool *pool, bool patient);

bool bp_stop_requested(void);

/*
 * As fork(). The child has the usual signals, and is sent those that stop us. Unless `deadline_ns`
 * is UINT64_MAX, it leads a new process group. Those signals then go to the whole group, and so
 * does SIGKILL when bp_now_ns() reaches the deadline.
 */
pid_t bp_stop_fork(uint64_t deadline_ns);

struct bp_child_end {
	int wait_status; /* as waitpid() gives it */
	bool is_overdue; /* the deadline passed before we saw its end */
};

/* Waits for the end of that child. */
struct bp_child_end bp_stop_wait(pid_t child);

/* Call this before the pool is closed, and the next one afterwards. */
void bp_stop_forget_pool(void);

/* Dies of the signal, if one has come. */
void bp_stop_finish(void);
