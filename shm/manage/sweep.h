/* Cleaning up after the dead. Daemon only. It never waits, and can be killed and run again. */
#pragma once

#include "shm/region/region.h"

/* A set of client slots. */
struct bp_slots {
	uint64_t bits[BP_CLIENT_SLOTS / 64];
};

static inline void bp_slots_add(struct bp_slots *slots, unsigned slot)
{
	slots->bits[slot / 64] |= UINT64_C(1) << (slot % 64);
}

static inline bool bp_slots_have(const struct bp_slots *slots, unsigned slot)
{
	return slots->bits[slot / 64] >> (slot % 64) & 1;
}

/*
 * Releases all that bears the mark of these slots, whose leases have ended, repairs what they
 * left locked, wakes their peers and frees the slots. One pass over the memory in use serves them
 * all. A new daemon passes BP_DAEMON_SLOT too, for its predecessor; that slot is not freed.
 * Returns the bytes that it freed.
 */
uint64_t bp_sweep(struct bp_region *region, const struct bp_slots *dead);

/*
 * For a region that no client is attached to, whose file may have come through a reboot: has
 * every arena rebuilt from the records at its next use. Call it before the first sweep.
 */
void bp_sweep_distrust(struct bp_region *region);
