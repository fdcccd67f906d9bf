/* The test's own connection, which outlives every victim and then sees that all is whole. */
#pragma once

#include "tests/crash/actor.h"

#define WITNESS_KEPT_NAME "kept"

/* Fills an empty pool with buffers of each kind: held, shown in the ledger, queued and named. */
void witness_prepare(struct actor *witness);

/* Asserts that allocating, releasing, sharing, sending and receiving all work now. */
void witness_work(struct actor *witness);

/*
 * When all other clients have ended: waits for their sweep, audits the pool, checks every buffer,
 * message and name, releases them and allocates the whole budget. Returns as ledger_balance().
 */
unsigned witness_conclude(struct actor *witness, const struct stage *stage);
