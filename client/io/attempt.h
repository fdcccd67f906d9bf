/* Runs one step (step.h) as a plain system call, which may wait for a disk but never for a peer. */
#pragma once

#include "client/io/step.h"

/*
 * Returns the step's result; -EAGAIN for "not ready". Not for BP_STEP_AWAIT, BP_STEP_PAUSE, or a
 * receive into the ring's own buffers.
 */
int32_t bp_step_attempt(const struct bp_step *step);
