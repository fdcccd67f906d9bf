#include "daemon/compat.h"

#include "shm/region/capabilities.h"
#include "shm/sync/killpoint.h"

uint64_t bp_compat_capabilities(const struct bp_region *region, const struct bp_client_info *client)
{
	return client->extension_id == region->extension.id ? client->capabilities : 0;
}

void bp_compat_publish(struct bp_region_manager *manager, uint64_t common)
{
	struct bp_header *header = manager->region.header;

	/* A predecessor may have died half-way, so the first call does every step. */
	if (manager->capabilities_published && atomic_load(&header->common_capabilities) == common)
		return;

	atomic_store(&header->common_capabilities, common);
	BP_KILL_POINT("compat.published");
	atomic_fetch_add(&header->cache_epoch, 1);
	manager->capabilities_published = true;
}
