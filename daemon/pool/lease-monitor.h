/*
 * Asks the kernel about leases. It has no event for the end of a lock, so a thread blocks on each
 * lease that is watched. A process watches one region.
 */
#pragma once

#include "shm/region/lease.h"

/*
 * Returns a descriptor that is readable while bp_lease_monitor_next() has something, or an error.
 */
int bp_lease_monitor_init(int region_fd);

/* Has bp_lease_monitor_next() return this token once, when its lease has probably left `state`. */
int bp_lease_monitor_start(uint32_t token, enum bp_lease_state state);

/* 0 if there is none now. */
uint32_t bp_lease_monitor_next(void);

/* Calls `found` with the token of every lease that is held, whatever the region's tables say. */
int bp_lease_monitor_scan(void (*found)(void *context, uint32_t token), void *context);
