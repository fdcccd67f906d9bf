/*
 * The annotations for ThreadSanitizer: whatever a thread did before it gave up a reference happens
 * before whatever a thread does after it gains a buffer with any of the same bytes. That covers a
 * send and its receive, a put and its get, and a release and the reuse of the memory.
 */
#pragma once

#include "shm/region/buffer.h"

void bp_ordering_release(const struct bp_region *region, const struct bp_buffer *buffer);
void bp_ordering_acquire(const struct bp_region *region, const struct bp_buffer *buffer);
