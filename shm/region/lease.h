/*
 * A lease is a shared lock on the byte numbered by a token, held by an open file description of
 * the region. Its holder maps the region through that description and puts it into each ring's
 * file table, so the kernel ends the lease only when nothing of the holder can write any more.
 * Nothing else, no timeout and no closed socket, ever means death.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Returns a new description of the file behind `fd`, with this token's lease on it. */
int bp_lease_open(int fd, uint32_t token);

/* 1 while a description other than `fd`'s holds the lease, else 0, or a negative errno. */
int bp_lease_held(int fd, uint32_t token);

/* False on a file system that may map another file in this one's place, such as overlayfs. */
bool bp_lease_kept_by_mapping(int fd);

/* Blocks until no description other than `fd`'s holds the lease. */
int bp_lease_await_end(int fd, uint32_t token);

/* Makes `fd`'s description the region's only daemon; -EBUSY if there is another. */
int bp_lease_claim_region(int fd);
