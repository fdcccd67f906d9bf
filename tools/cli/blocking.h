/* read() and write() that wait even if whoever shares the descriptor has made it non-blocking. */
#pragma once

#include <sys/types.h>

/* Some bytes, 0 at the end, or -1 with errno. */
ssize_t bp_blocking_read(int fd, void *data, size_t size);

/* All of the bytes, or -1 with errno. */
ssize_t bp_blocking_write(int fd, const void *data, size_t size);
