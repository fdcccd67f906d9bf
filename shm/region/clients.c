#include "shm/region/clients.h"

#include <string.h>

#include "shm/region/lock.h"
#include "shm/sync/killpoint.h"

uint32_t bp_client_next_token(const struct bp_region *region, unsigned slot)
{
	return ((bp_read_once(region->clients[slot].incarnation) + 1) * BP_CLIENT_SLOTS + slot) &
	       BP_TOKEN_MASK;
}

void bp_client_enter(struct bp_region *region, const struct bp_client_info *info)
{
	const unsigned slot = bp_token_slot(info->token);
	struct bp_client *client = &region->clients[slot];

	if (bp_client_slots_end(region) <= slot)
		atomic_store(&region->header->n_clients, slot + 1);
	client->incarnation = info->token / BP_CLIENT_SLOTS;
	client->pid = info->pid;
	client->uid = info->uid;
	client->gid = info->gid;
	client->attached_s = info->attached_s;
	memcpy(client->command, info->command, sizeof(client->command));
	client->capabilities = info->capabilities;
	atomic_store(&client->extension_id, info->extension_id);
	bp_store_relaxed(&client->pinned_bytes, 0);
	memset(client->reserved, 0, sizeof(client->reserved));
	bp_store_relaxed(&client->flags, 0);
	BP_KILL_POINT("attach.described");
	atomic_store(&client->token, info->token);
	BP_KILL_POINT("attach.entered");
}

bool bp_client_read(const struct bp_region *region, unsigned slot, struct bp_client_info *info)
{
	const struct bp_client *client = &region->clients[slot];
	const uint32_t token = atomic_load(&client->token);

	if (!token)
		return false;

	*info = (struct bp_client_info){
		.token = token,
		.flags = bp_load_relaxed(&client->flags),
		.pid = client->pid,
		.uid = client->uid,
		.gid = client->gid,
		.attached_s = client->attached_s,
		.capabilities = client->capabilities,
		.extension_id = atomic_load(&client->extension_id),
	};
	memcpy(info->command, client->command, sizeof(client->command));
	return true;
}

unsigned bp_client_slots_end(const struct bp_region *region)
{
	const uint32_t n = atomic_load(&region->header->n_clients);

	return BP_MIN(n, BP_CLIENT_SLOTS);
}

const char *bp_region_vital_damage(const struct bp_region *region)
{
	const struct bp_header *header = region->header;

	if (atomic_load(&header->n_clients) > BP_CLIENT_SLOTS ||
	    atomic_load(&header->n_channels) > BP_CHANNELS_MAX ||
	    atomic_load(&header->n_names) > BP_NAMES_MAX)
		return "its header was overwritten: a table's length is out of range";
	return bp_daemon_entry_is_sound(region) ? NULL : "the daemon's entry in it was overwritten";
}

void bp_client_unbind_all(struct bp_region *region, unsigned slot)
{
	for (uint32_t arena = 0; arena < region->n_arenas; arena++)
		bp_store_relaxed(bp_client_binding(region, slot, arena), 0);
}

void bp_client_leave(struct bp_region *region, unsigned slot)
{
	bp_client_unbind_all(region, slot);
	BP_KILL_POINT("sweep.unbound");
	atomic_store(&region->clients[slot].token, 0);
}

uint64_t bp_arena_n_threads(const struct bp_region *region, uint32_t arena)
{
	const unsigned end = bp_client_slots_end(region);
	uint64_t n = 0;

	for (unsigned slot = 0; slot < end; slot++)
		n += bp_load_relaxed(bp_client_binding(region, slot, arena));
	return n;
}

uint32_t bp_client_bind(struct bp_region *region)
{
	uint64_t fewest = UINT64_MAX;
	uint32_t best = 0;

	for (uint32_t arena = 0; arena < region->n_arenas && fewest > 0; arena++) {
		const uint64_t n = bp_arena_n_threads(region, arena);

		if (n < fewest) {
			fewest = n;
			best = arena;
		}
	}
	bp_add_relaxed(bp_client_binding(region, bp_token_slot(region->token), best), 1);
	BP_KILL_POINT("bind.counted");
	return best;
}

void bp_client_unbind(struct bp_region *region, uint32_t arena)
{
	atomic_fetch_sub(bp_client_binding(region, bp_token_slot(region->token), arena), 1);
}
