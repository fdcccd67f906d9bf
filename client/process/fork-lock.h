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
 * Holds back fork() in other threads, so that creating a descriptor and attaching its owner are
 * one step. It holds off cancellation too, and it nests.
 */
void bp_fork_block(void);
void bp_fork_unblock(void);

/* Whether the calling thread holds the fork lock. */
bool bp_fork_is_blocked(void);

/* Registers the fork handlers; call it once. Both functions run under the lock. 0 or -ENOMEM. */
int bp_fork_install_handlers(void (*in_parent)(void), void (*in_child)(void));
