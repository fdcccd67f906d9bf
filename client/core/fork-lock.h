/* The process-wide lock that fork() takes, so that a child never inherits half-made state. */
#pragma once

/*
 * Holds back fork() in other threads, so that creating a descriptor and attaching its owner are
 * one step. It holds off cancellation too, and it nests.
 */
void bp_fork_block(void);
void bp_fork_unblock(void);
