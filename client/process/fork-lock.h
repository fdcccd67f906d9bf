/*
 * The process-wide lock that fork() takes, so that a child never inherits half-made state.
 *
 * A program may have fork handlers of its own that lock its own mutexes, and a thread that holds
 * such a mutex may be calling the library. fork() must then take the program's mutex first. It runs
 * the handlers that were registered last first, so the library registers its own as it is loaded.
 *
 * That is too late where the library is loaded after a handler was registered. So a fork holds
 * other threads back for a second at most. After that it is taken to be waiting for one of them,
 * and they go on, still one at a time.
 */
#pragma once

#include <stdbool.h>

/*
 * Holds back fork() in other threads, so that creating a descriptor and attaching its owner are
 * one step. It holds off cancellation too, and it nests.
 */
void bp_fork_block(void);
void bp_fork_unblock(void);

/* By the calling thread. */
bool bp_fork_is_blocked(void);

/* Registers the fork handlers; call it once. Both functions run under the lock. 0 or -ENOMEM. */
int bp_fork_install_handlers(void (*in_parent)(void), void (*in_child)(void));
