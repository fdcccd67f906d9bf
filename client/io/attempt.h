/* One step by a plain system call, which may wait for a disk but never for a peer. */
#pragma once

#include "client/io/step.h"

/* Returns the step's result; -EAGAIN for "not ready". Not for a step that sleeps or is provided. */
int32_t bp_step_attempt(const struct bp_step *step);
