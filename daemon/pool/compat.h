/*
 * The one place where the daemon switches between protocols, as clients of older releases come
 * and go. See shm/region/capabilities.h.
 */
#pragma once

#include "daemon/pool/client-table.h"

/* The capabilities that count for a client: none if it maps another extension than the daemon. */
uint64_t bp_compat_capabilities(const struct bp_region *region,
				const struct bp_client_info *client);

/*
 * Publishes the capabilities that the daemon and all of its clients have. When it returns, nobody
 * uses a protocol that needs any other, so call it before a client is let in.
 */
void bp_compat_publish(const struct bp_client_table *table);

/*
 * Whether holes may be punched now. A punch changes the epoch of a chunk that has live buffers, and
 * a ring of 0.1 then empties its slots on that chunk, even those that unsubmitted entries name. So
 * there are no punches while such a client has registered memory, or may have for all we can see.
 */
bool bp_compat_allows_holes(struct bp_region *region);

/* Serves the request for memory of a client of 0.1, whose socket this is. */
int bp_compat_grow(struct bp_committer *committer, uint32_t token, int socket_fd);
