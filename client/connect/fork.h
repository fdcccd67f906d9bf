/* What fork() does to the process's connections. */
#pragma once

#include "client/core/pool.h"

/* Adds a connection to the process's list, which the fork handlers walk. */
int bp_fork_register(bp_pool *pool);

/* Attaches a connection of bp_connect_child(), whose `link` and `mapping_owner` are set. */
int bp_child_attach(bp_pool *pool);

/*
 * Call this before unmapping `mapping_owner`. Any connection from bp_connect_child() that still
 * borrows its mapping becomes unusable, and gives -ECHILD.
 */
void bp_fork_end_children_locked(const bp_pool *mapping_owner);
