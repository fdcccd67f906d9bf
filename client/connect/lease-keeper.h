/*
 * Keeps a connection's lease alive on a stacking file system, such as overlayfs.
 *
 * The lease is a lock on an open file description. Normally the region's mapping keeps that
 * description open, even if the program closes all its descriptors. A stacking file system maps the
 * underlying file instead, so the mapping does not. There, a thread keeps the description open in a
 * descriptor table of its own. That table behaves as the mapping would: the program cannot close
 * it, a child does not inherit it, and it ends with the process or at exec().
 */
#pragma once

#include <bufpool/pool.h>

/*
 * Starts a thread that keeps the connection's lease, if the region's file system needs one.
 * bp_close() ends that thread.
 */
int bp_lease_keeper_start(bp_pool *pool);
