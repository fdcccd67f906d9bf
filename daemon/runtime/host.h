/* The limits that the machine puts on this process. */
#pragma once

#include <stdint.h>

/* Raises the limit on open descriptors as far as it may, and returns it. */
uint64_t bp_host_raise_fd_limit(void);

/*
 * The lowest memory limit of this process's control group and those above it, or UINT64_MAX.
 * `root` goes before the paths in /proc and /sys, and is empty but in tests.
 */
uint64_t bp_host_memory_limit(const char *root);
