/* What the two halves of a committer share. */
#pragma once

#include "shm/manage/committer.h"

/* Private memory has no one else to serve. */
static inline uint64_t bp_committer_slice(const struct bp_committer *committer, uint64_t bytes)
{
	if (committer->backing.fd < 0)
		return UINT64_MAX;
	return BP_MAX(bytes, committer->region->identity.commit_unit);
}

/* Clients think of asking whenever this leaves room, and what is on its way back is room. */
static inline void bp_committer_publish(const struct bp_committer *committer)
{
	atomic_store(&committer->region->header->committed_bytes,
		     committer->committed_bytes - committer->returning_bytes);
}

static inline uint64_t bp_huge_index(const struct bp_region *region, uint32_t chunk)
{
	return bp_place_index(region, (struct bp_place){ chunk, 0, BP_HUGE_SLOT });
}
