#include "daemon/pool/compat.h"

#include <stdio.h>
#include <string.h>

#include "daemon/runtime/log.h"
#include "shm/alloc/reclaim.h"
#include "shm/cache/hazard.h"
#include "shm/region/capabilities.h"
#include "shm/share/name-index.h"
#include "shm/sync/killpoint.h"

uint64_t bp_compat_capabilities(const struct bp_region *region, const struct bp_client_info *client)
{
	return client->extension_id == region->extension.id ? client->capabilities : 0;
}

static void store_capabilities(struct bp_region *region, uint64_t common)
{
	atomic_store(&region->header->common_capabilities, common);
	BP_KILL_POINT("compat.published");
	atomic_fetch_add(&region->header->cache_epoch, 1);
}

/* The daemon acts as a taker meanwhile, so that no two threads are ever in different modes. */
static void switch_claims(struct bp_region *region, uint64_t common, bool first)
{
	struct bp_take take;

	bp_take_begin(&take, region);

	/*
	 * A take makes no barrier in a process that could not register for it. But threads may
	 * still be claiming with plain stores, if the previous daemon could.
	 */
	if (!bp_barrier_register())
		bp_barrier_for_all();
	if (!(common & BP_CAP_HAZARDS))
		bp_hazards_park(region);
	store_capabilities(region, common);

	/* Threads that go back to plain stores forget what they have cached, so it is taken now. */
	if (common & BP_CAP_HAZARDS && !first && bp_cache_entries_end(region) > 0)
		bp_reclaim(region, BP_WAIT_PROBE);
	bp_take_end(&take);
}

void bp_compat_publish(struct bp_region_manager *manager, uint64_t common)
{
	struct bp_region *region = &manager->region;

	/* A predecessor may have died half-way, so the first call does every step. */
	const bool first = !manager->capabilities_published;
	const uint64_t stored = atomic_load(&region->header->common_capabilities);
	const uint64_t changed = first ? UINT64_MAX : stored ^ common;

	if (changed & BP_CAP_HAZARDS && !(first && stored & common & BP_CAP_HAZARDS))
		switch_claims(region, common, first);
	else if (changed)
		store_capabilities(region, common);

	if (changed & BP_CAP_NAME_INDEX) {
		bp_name_indexes_distrust(region);
		bp_name_indexes_mend(region);
	}
	manager->capabilities_published = true;
}

/* Registered buffers count as pinned memory. True too if the process is hidden from us. */
static bool may_pin_memory(int32_t pid)
{
	static const char key[] = "VmPin:";
	char path[32], line[128];
	bool pins = true;

	(void)snprintf(path, sizeof(path), "/proc/%d/status", pid);
	FILE *file = fopen(path, "re");
	if (!file)
		return true;
	while (fgets(line, sizeof(line), file))
		if (strncmp(line, key, strlen(key)) == 0)
			pins = strtoull(line + strlen(key), NULL, 10) > 0;
	(void)fclose(file);
	return pins;
}

bool bp_compat_allows_holes(struct bp_region *region)
{
	static uint32_t reported_token;
	struct bp_client_info client;

	if (bp_clients_all_have(region, BP_CAP_EXTENSION))
		return true;
	for (unsigned slot = BP_FIRST_CLIENT_SLOT; slot < bp_client_slots_end(region); slot++) {
		if (!bp_client_read(region, slot, &client) ||
		    bp_compat_capabilities(region, &client) & BP_CAP_EXTENSION ||
		    !may_pin_memory(client.pid) || !region->is_alive(region, client.token))
			continue;
		if (client.token != reported_token)
			bp_log_limited(
				LOG_NOTICE,
				"free pages inside chunks stay committed while process %d is "
				"attached: it has release 0.1 of the library, and may have "
				"registered buffers with io_uring",
				client.pid);
		reported_token = client.token;
		return false;
	}
	return true;
}
