/* The process's list of connections, for fork() and for threads that exit. */
#pragma once

#include "client/core/pool.h"

/* Gives the pool its id. */
int bp_pools_add(bp_pool *pool);
void bp_pools_remove(bp_pool *pool);

/* The open, usable pool with this id, or NULL. The caller holds the fork lock. */
bp_pool *bp_pools_find_locked(uint64_t id);

/* Before a connection is unmapped: those of bp_connect_child() that borrow from it give -ECHILD. */
void bp_pools_end_loans_locked(const bp_pool *lender);
