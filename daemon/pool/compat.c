#include "daemon/pool/compat.h"

#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>

#include "daemon/runtime/log.h"
#include "shm/alloc/reclaim.h"
#include "shm/cache/hazard.h"
#include "shm/manage/compat.h"
#include "shm/message/returned.h"
#include "shm/region/capabilities.h"
#include "shm/share/name-index.h"
#include "shm/sync/killpoint.h"

/* Requests that are further apart than this do not compete. */
#define QUIET_NS BP_NS_PER_S
/* The stock grows by a chunk for each sign of rivalry, up to so many bytes. */
#define STOCK_BYTES (256 * BP_MIB)
#define STOCK_CHUNKS_MAX 64U
/* One request adds this much to it, or one chunk, so that the next is not kept waiting. */
#define STEP_BYTES (4 * BP_MIB)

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
		bp_hazards_defer_claims(region);
	store_capabilities(region, common);

	/* Threads that go back to plain stores forget what they have cached, so it is taken now. */
	if (common & BP_CAP_HAZARDS && !first && bp_cache_entries_end(region) > 0)
		bp_reclaim(region, BP_WAIT_PROBE);
	bp_take_end(&take);
}

static uint64_t common_capabilities(const struct bp_client_table *table)
{
	uint64_t common = bp_own_capabilities();

	for (unsigned slot = BP_FIRST_CLIENT_SLOT, n = 0; n < table->n_clients; slot++) {
		const struct bp_client_info *client = &table->entries[slot].client;

		if (client->token) {
			common &= bp_compat_capabilities(&table->manager->region, client);
			n++;
		}
	}
	return common;
}

void bp_compat_publish(const struct bp_client_table *table)
{
	struct bp_region_manager *manager = table->manager;
	struct bp_region *region = &manager->region;
	const uint64_t common = common_capabilities(table);

	/* A predecessor may have died half-way, so the first call does every step. */
	const bool first = !manager->capabilities_published;
	const uint64_t stored = atomic_load(&region->header->common_capabilities);
	const uint64_t changed = first ? UINT64_MAX : stored ^ common;

	if (changed & common & BP_CAP_JOBS)
		bp_returned_reindex(region);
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

/* A client sends a second request only when it has given up waiting for the first. */
static bool has_next_request(int socket_fd)
{
	int n_bytes = 0;

	return ioctl(socket_fd, FIONREAD, &n_bytes) == 0 && n_bytes > 0;
}

/*
 * A client of 0.1 asks for a spare chunk, which any rival may take, and fails if it loses that race
 * and its next request is not answered within 250 ms. So while several compete, the daemon keeps a
 * stock of spares. What is left of the stock decays like any other spare.
 */
static void stock_spares(struct bp_committer *committer, uint32_t token, int socket_fd)
{
	static struct {
		uint64_t asked_ns; /* the time of the latest request */
		uint32_t token; /* and who made it */
		unsigned n_rivalries;
	} crowd;
	const uint64_t chunk_bytes = bp_chunk_bytes(committer->region), now_ns = bp_now_ns();
	const unsigned n_most = (unsigned)BP_MIN(STOCK_BYTES / chunk_bytes + 1, STOCK_CHUNKS_MAX);

	if (now_ns - crowd.asked_ns > QUIET_NS)
		crowd.n_rivalries = 0;
	else if (token != crowd.token)
		crowd.n_rivalries = BP_MIN(crowd.n_rivalries + 1, n_most);
	/* The daemon has been slow, so the client's threads have queued up and will ask at once. */
	if (has_next_request(socket_fd))
		crowd.n_rivalries = n_most;
	crowd.asked_ns = now_ns;
	crowd.token = token;

	for (uint64_t bytes = 0; bytes < STEP_BYTES; bytes += chunk_bytes)
		if (!bp_committer_stock(committer, crowd.n_rivalries))
			return;
}

int bp_compat_grow(struct bp_committer *committer, uint32_t token, int socket_fd)
{
	const int r = bp_committer_grow_for(committer, bp_token_slot(token));

	if (r == 0)
		stock_spares(committer, token, socket_fd);
	return r;
}
