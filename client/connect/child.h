/* The steps of bp_connect_child(); child.c has the protocol. */
#pragma once

#include "client/core/pool.h"

/* Step 1, for a connection that has its `link` and its `lender`. */
int bp_child_attach(bp_pool *pool);

/* In a fork handler: whether this is the fork that the connection was made for. */
bool bp_child_is_due(const bp_pool *pool);

/* Step 2. It is async-signal-safe. */
int bp_child_take_over(bp_pool *pool);
