/*
 * The process-wide lock that fork() takes, so that a child never inherits half-made state.
 *
 * A program may have fork handlers of its own that lock its own mutexes, and a thread that holds
 * such a mutex may be calling the library. fork() must then take the program's mutex first. It runs
 * the handlers in reverse order of registration, so the library registers its own early, as it is
 * loaded.
 *
 * That is too late where the library is loaded after a handler was registered. So a fork holds
 * other threads back for a second at most. After that the fork is assumed to be waiting for one of
 * those threads, and they may take the lock again, one at a time.
 */
#pragma once

#include <stdbool.h>

/*
 * Take and release the fork lock. While a thread holds it, fork() waits in other threads. So the
 * thread can open a descriptor and store it where a fork handler will close it, with no fork in
 * between. The lock also disables thread cancellation, and it nests.
 */
void bp_fork_block(void);
void bp_fork_unblock(void);

/* Whether the calling thread holds the fork lock. */
bool bp_fork_is_blocked(void);

/*
 * Registers the fork handlers; call it once. `in_parent` and `in_child` run after each fork, under
 * the fork lock. Returns 0 or -ENOMEM.
 */
int bp_fork_install_handlers(void (*in_parent)(void), void (*in_child)(void));
