/*
 * Keeps a connection's lease where the region's mapping does not.
 *
 * The lease is a lock on an open file description, and a mapping normally keeps that description
 * open, even if the program closes all its descriptors. A stacking file system such as overlayfs
 * maps the file below it instead. There, a thread holds the description in a descriptor table of
 * its own. Like a mapping, that is out of the program's reach, ends with the process or at exec(),
 * and is not inherited by a child.
 */
#pragma once

#include <bufpool/pool.h>

/*
 * Starts a thread that keeps the connection's lease, if the region's file system needs one.
 * bp_close() ends that thread.
 */
int bp_lease_keeper_start(bp_pool *pool);
