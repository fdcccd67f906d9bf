/*
 * Who holds what in a pool, counted by one walk that takes no lock. Under load it is no snapshot,
 * but live, cached and free bytes always add up to the committed bytes. All bytes are capacities.
 */
#pragma once

#include "client/core/pool.h"
#include "shm/cache/counts.h"
#include "shm/region/clients.h"
#include "shm/region/memory-table.h"
#include "shm/share/names.h"
#include "tools/inspect/traffic.h"

#define BP_USER_BYTES 64

struct bp_tally {
	uint64_t buffers;
	uint64_t bytes;
};

struct bp_memory {
	uint64_t committed_bytes;
	struct bp_tally live;
	struct bp_tally cached;
};

static inline uint64_t bp_memory_free_bytes(const struct bp_memory *memory)
{
	return memory->committed_bytes - memory->live.bytes - memory->cached.bytes;
}

/* What a pool costs the host, as opposed to what it has handed out. */
struct bp_footprint {
	uint64_t resident_bytes; /* all that the kernel has given the region, or its file */
	uint64_t metadata_bytes; /* the part of that which is no buffer memory */
	uint64_t pinned_bytes; /* registered with io_uring: once for each ring, as memlock counts */
	enum bp_thp thp;
};

#define BP_WAITING_LISTED 16U

struct bp_snapshot_client {
	struct bp_client_info info;
	char user[BP_USER_BYTES]; /* the name, or else the number */
	struct bp_tally held; /* a shared buffer counts once for each client that holds it */
	struct bp_tally cached;

	/* Of a client that has ended, and whose buffers wait for the kernel: the first of those. */
	bp_handle waiting[BP_WAITING_LISTED];
	size_t n_waiting;
};

static inline bool bp_snapshot_client_has_ended(const struct bp_snapshot_client *client)
{
	return client->info.flags & BP_CLIENT_LINGERS;
}

/* Those handles as one text, with "..." for any further ones. */
#define BP_WAITING_TEXT_BYTES (BP_WAITING_LISTED * 20 + 8)
const char *bp_snapshot_waiting_text(char out[static BP_WAITING_TEXT_BYTES],
				     const struct bp_snapshot_client *client);

struct bp_snapshot_arena {
	uint64_t n_threads;
	uint64_t n_chunks[BP_LISTS];
	struct bp_turnover turnover;
	struct bp_memory memory;
};

struct bp_snapshot_class {
	uint64_t bytes; /* of each buffer; 0 for the huge ones */
	struct bp_turnover turnover;
	struct bp_tally live;
	struct bp_tally cached;
};

/* A huge buffer is one of these, however many chunks it spans. */
struct bp_snapshot_chunk {
	uint32_t number;
	uint32_t owner; /* enum bp_chunk_owner */
	struct bp_memory memory;
};

enum bp_counter {
	BP_COUNTER_FAILURES,
	BP_COUNTER_QUOTA_FAILURES,
	BP_COUNTER_REPAIRS,
	BP_COUNTER_DAMAGES,
	BP_COUNTER_SWEPT_CLIENTS,
	BP_COUNTER_RECLAIMED_BYTES,
	BP_COUNTER_COMMITS,
	BP_COUNTER_RETURNS,
	BP_COUNTER_ALLOCATIONS,
	BP_COUNTER_RELEASES,
	BP_COUNTERS
};

extern const char *const bp_list_names[BP_LISTS];

struct bp_snapshot {
	uint64_t taken_ns;
	struct bp_identity identity;
	uint64_t size_bytes; /* in force; the identity has the most that it can be raised to */
	uint64_t chunk_bytes;
	uint64_t quota_bytes;
	struct bp_memory memory;
	uint64_t spare_bytes; /* free, in chunks that no arena has */
	struct bp_tally named;
	struct bp_footprint footprint;
	uint64_t n_waiters;
	uint64_t counters[BP_COUNTERS];

	size_t n_ended; /* of the clients */
	struct bp_tally waiting; /* what those hold */
	size_t n_clients, n_classes, n_chunks, n_names;
	struct bp_snapshot_client clients[BP_CLIENT_SLOTS]; /* largest first, without the caller */
	struct bp_snapshot_arena arenas[BP_ARENAS_MAX];
	struct bp_snapshot_class classes[BP_CLASSES]; /* those ever used, smallest first */
	struct bp_traffic traffic;
	struct bp_snapshot_chunk *chunks; /* those with memory */
	struct bp_name_info *names; /* by name */
};

/* Each says why when it fails, and returns NULL. The listing has only traffic and names. */
struct bp_snapshot *bp_snapshot_new(bp_pool *pool);
struct bp_snapshot *bp_snapshot_new_listing(bp_pool *pool);
void bp_snapshot_freep(struct bp_snapshot **snapshot);

/* Fills in who has a slot, or returns false if nobody does. */
bool bp_snapshot_identify(const struct bp_region *region, unsigned slot,
			  struct bp_snapshot_client *client);
