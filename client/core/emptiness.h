/*
 * Sweeping a client means reading the whole pool (see shm/manage/sweep.h), unless it has set
 * BP_CLIENT_EMPTY: a promise that no state word carries its slot. It makes that promise twice:
 *
 *   1. from its attachment until its first call that could write its slot into a word
 *   2. in bp_close(), if it holds nothing and has emptied its caches
 *
 * The flag is cleared before the first word is marked and set after the last is gone, so a kill
 * can only cost a walk that was not needed.
 */
#pragma once

#include "client/core/pool.h"

/* Makes the promise. bp_pool_check(), which every call but the read-only ones makes, ends it. */
void bp_emptiness_declare(bp_pool *pool);
