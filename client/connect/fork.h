/* What fork() does to the process's connections. */
#pragma once

#include "client/core/pool.h"

/* Adds a connection to the process's list, which the fork handlers walk. */
int bp_fork_register(bp_pool *pool);

/* Step 1 of bp_connect_child(), for a connection that has its `link` and its `mapping_owner`. */
int bp_child_attach(bp_pool *pool);

/* Before a connection is unmapped: those of bp_connect_child() that borrow from it give -ECHILD. */
void bp_fork_end_loans_locked(const bp_pool *mapping_owner);
