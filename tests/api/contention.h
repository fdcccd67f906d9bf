/*
 * Loads in which threads contend for buffers. ThreadSanitizer cannot follow an order that passes
 * through the daemon or through a second mapping, so test-threads runs them without either, and
 * test-pool with both.
 */
#pragma once

#include "tests/harness/fixture.h"

/* Threads of the fixture's connection and of `second` retain, send and name the same buffers. */
void share_between(const struct fixture *f, bp_pool *second);

/* Threads allocate and release while one of them trims. The pool needs 3 MiB. */
void churn_and_trim(const struct fixture *f);
