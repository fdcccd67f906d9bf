/*
 * Capabilities: the shared-memory protocols that a process knows beyond those of 0.1. A client
 * states its own when it attaches, and keeps those that the daemon has too until it closes.
 *
 * Where a client without a capability would break a protocol, the others use the older protocol
 * for as long as it is attached. daemon/pool/compat.c makes that switch before it admits the
 * client.
 *
 * The rest of the code asks through the three functions below, and never for a release. Release 0.1
 * has no capability: comments call its clients and daemon those "without the extension". Release
 * 0.2 has the first three. It also lacks the hints and marks that need no agreement between
 * processes: where comments speak of "older" clients or daemons, they mean both releases.
 */
#pragma once

#include "shm/region/region.h"
#include "shm/sync/barrier.h"

/* The bits are stored and sent, so each keeps its number for ever. */
#define BP_CAP_EXTENSION (UINT64_C(1) << 0) /* the process maps the region's extension */
/* The process reclaims cached buffers as shm/cache/hazard.h says. */
#define BP_CAP_HAZARDS (UINT64_C(1) << 1)
/* The process updates the indexes of shm/share/name-index.h. */
#define BP_CAP_NAME_INDEX (UINT64_C(1) << 2)
/* The process updates the map of shm/message/envelope-map.h. */
#define BP_CAP_ENVELOPES (UINT64_C(1) << 3)

/* Every capability of this release. */
#define BP_CAPABILITIES (BP_CAP_EXTENSION | BP_CAP_HAZARDS | BP_CAP_NAME_INDEX | BP_CAP_ENVELOPES)

/*
 * The capabilities that this process can use. BP_CAP_HAZARDS is left out if the membarrier(2)
 * system call, on which that protocol relies, is not available.
 */
static inline uint64_t bp_own_capabilities(void)
{
	return bp_barrier_register() ? BP_CAPABILITIES : BP_CAPABILITIES & ~BP_CAP_HAZARDS;
}

/*
 * Whether the client in this slot has all these capabilities. All later protocols keep their state
 * in the extension, so a client that maps another extension than this process, or none, counts as
 * having none.
 */
static inline bool bp_client_has(const struct bp_region *region, unsigned slot,
				 uint64_t capabilities)
{
	const struct bp_client *client = &region->clients[slot];

	return region->extension.id && atomic_load(&client->extension_id) == region->extension.id &&
	       (capabilities == BP_CAP_EXTENSION ||
		(bp_read_once(client->capabilities) & capabilities) == capabilities);
}

/*
 * Whether the region's latest daemon has all these capabilities. It has none after a downgrade to
 * 0.1, or if the extension was in a second memfd that was lost in a restart.
 */
static inline bool bp_daemon_has(const struct bp_region *region, uint64_t capabilities)
{
	return bp_client_has(region, BP_DAEMON_SLOT, capabilities);
}

/*
 * Whether the daemon and every attached client have all these capabilities. The cache epoch changes
 * whenever the answer does.
 */
static inline bool bp_clients_all_have(const struct bp_region *region, uint64_t capabilities)
{
	return (atomic_load(&region->header->common_capabilities) & capabilities) == capabilities &&
	       bp_daemon_has(region, BP_CAP_EXTENSION);
}
