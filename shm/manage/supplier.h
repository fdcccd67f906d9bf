/* What the two halves of a supply share. */
#pragma once

#include "shm/manage/supply.h"

/* Private memory has no one else to serve. */
static inline uint64_t bp_supply_slice(const struct bp_supply *supply, uint64_t bytes)
{
	if (supply->backing.fd < 0)
		return UINT64_MAX;
	return BP_MAX(bytes, supply->region->identity.commit_unit);
}

/* Clients think of asking whenever this leaves room, and what is on its way back is room. */
static inline void bp_supply_publish(const struct bp_supply *supply)
{
	atomic_store(&supply->region->header->committed_bytes,
		     supply->committed_bytes - supply->returning_bytes);
}

static inline uint64_t bp_huge_index(const struct bp_region *region, uint32_t chunk)
{
	return bp_place_index(region, (struct bp_place){ chunk, 0, BP_HUGE_SLOT });
}
