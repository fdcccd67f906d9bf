/* The test's own connection, which outlives every victim and then sees that all is whole. */
#pragma once

#include "tests/crash/worker.h"

#define CHECKER_KEPT_NAME "kept"

/* Fills an empty pool with buffers of each kind: held, shown in the ledger, queued and named. */
void checker_prepare(struct worker *checker);

/* Asserts that allocating, releasing, sharing, sending and receiving all work now. */
void checker_work(struct worker *checker);

/*
 * When all other clients have ended: waits for their sweep, audits the pool, checks every buffer,
 * message and name, releases them and allocates the whole budget. Returns as ledger_balance().
 */
unsigned checker_conclude(struct worker *checker, const struct fixture *fixture);
