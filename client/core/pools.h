/* The process's list of connections, for fork() and for threads that exit. */
#pragma once

#include "client/core/pool.h"

/* Gives the pool its id. */
void bp_pools_add(bp_pool *pool);
void bp_pools_remove(bp_pool *pool);

/* The others follow through `next`. The caller holds the fork lock. */
bp_pool *bp_pools_first_locked(void);

/* The open, usable pool with this id, or NULL. The caller holds the fork lock. */
bp_pool *bp_pools_find_locked(uint64_t id);
