/* Reserving room in a file. */
#pragma once

#include <stdint.h>

/* fallocate(), with a negative errno. It succeeds on a full disk if the file has the blocks. */
int bp_file_allocate(int fd, uint64_t offset, uint64_t bytes);
