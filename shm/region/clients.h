/* The table of clients, which the daemon keeps, and their threads' bindings to arenas. */
#pragma once

#include "shm/region/region.h"

#define BP_FIRST_CLIENT_SLOT (BP_DAEMON_SLOT + 1)

struct bp_client_info {
	uint32_t token;
	uint32_t flags;
	int32_t pid;
	uint32_t uid;
	uint32_t gid;
	uint64_t attached_s;
	uint64_t capabilities;
	uint64_t extension_id;
	/* Ends with a NUL. It is not trusted, and may contain any other bytes. */
	char command[sizeof(((struct bp_client *)0)->command) + 1];
};

/*
 * The token for this slot's next client, which differs from those of its recent clients. Writes
 * nothing.
 */
uint32_t bp_client_next_token(const struct bp_region *region, unsigned slot);

/*
 * Daemon only: enters a client into the slot that `info->token` names. The token's lease must be
 * held already, or others would take the client for dead.
 */
void bp_client_enter(struct bp_region *region, const struct bp_client_info *info);

/* Whether a slot is in use, and by whom. */
bool bp_client_read(const struct bp_region *region, unsigned slot, struct bp_client_info *info);

/* Slots from this number on have never been used. */
unsigned bp_client_slots_end(const struct bp_region *region);

/*
 * Whether the daemon's entry in the client table has a valid token. Every daemon writes that token
 * before it serves, and never clears it, so an invalid one means damage.
 */
static inline bool bp_daemon_entry_is_sound(const struct bp_region *region)
{
	return bp_token_slot(atomic_load(&region->clients[BP_DAEMON_SLOT].token)) == BP_DAEMON_SLOT;
}

/*
 * Checks the region's header and the daemon's entry in the client table, on which every call
 * relies. Returns NULL if they are sound, else a phrase that names the damage. It reads only a few
 * words, but that is enough to notice a long stray write over the tables.
 */
const char *bp_region_vital_damage(const struct bp_region *region);

/* Daemon only: for a client that has ended, zeroes its counts of threads bound to each arena. */
void bp_client_unbind_all(struct bp_region *region, unsigned slot);

/* Daemon only: frees the slot of a client that has been swept, and unbinds its threads. */
void bp_client_leave(struct bp_region *region, unsigned slot);

/*
 * Binds one of this client's threads to the arena that has the fewest threads, counted over all
 * processes. Returns that arena.
 */
uint32_t bp_client_bind(struct bp_region *region);
void bp_client_unbind(struct bp_region *region, uint32_t arena);

uint64_t bp_arena_n_threads(const struct bp_region *region, uint32_t arena);
