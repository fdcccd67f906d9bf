/* One transfer by a plain system call, which may wait for a disk but never for a peer. */
#pragma once

#include "client/io/engine.h"

/* Reads, writes or sends. Returns the count or a negative errno; -EAGAIN for "not ready". */
int32_t bp_step_attempt(const struct bp_step *step);
