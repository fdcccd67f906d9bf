/* Calls that must not block, on a descriptor that the caller may have opened as blocking. */
#pragma once

#include "client/io/step.h"

/*
 * Reads or writes a pipe, a terminal or another device. Returns the number of bytes, or -1 with
 * errno set. The errno is EAGAIN if the call would block.
 */
ssize_t bp_nonblock_transfer(const struct bp_step *step);

/* Sets O_NONBLOCK for everyone who shares the descriptor. Returns its former flags, or -1. */
int bp_nonblock_begin(int fd);

/* Undoes bp_nonblock_begin(), and keeps errno. */
void bp_nonblock_end(int fd, int flags);
