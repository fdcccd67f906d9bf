/*
 * Who holds each slot. This table is private: the region's copy is for others to read.
 *
 * A client is linked to a socket, or absent. The end of a socket only makes it absent; its lease
 * is then watched, and only when that has ended is the client swept and its slot free again.
 */
#pragma once

#include "daemon/region-manager.h"
#include "shm/manage/sweep.h"
#include "shm/region/clients.h"

struct bp_client_entry {
	struct bp_client_info client; /* the token is 0 while the slot is free */
	int socket_fd; /* not owned; -1 while the client is absent */
	bool watched; /* a thread waits for the end of its lease */
	bool closing; /* it dropped its lease itself, and said so */
};

struct bp_client_table {
	struct bp_region_manager *manager;
	struct bp_client_entry entries[BP_CLIENT_SLOTS];
	unsigned n_clients;
	unsigned max_clients;
	struct bp_slots ended; /* found dead, and not yet swept */
	int hangups_fd; /* an epoll set that shows the linked sockets whose peer has gone */
	sd_event_source *timer; /* runs only while a lease lacks its thread */
};

/* Seats the clients of an earlier daemon that still live, and sweeps the rest. Logs failure. */
int bp_client_table_open(struct bp_client_table *table, sd_event *event,
			 struct bp_region_manager *manager, unsigned max_clients);

/*
 * Both link a client to a socket, and return a new descriptor with its lease. The first gives the
 * client its token, or fails with -EUSERS. The second fails with -EREMCHG unless that token is
 * in the table and alive, and shuts down the socket that it had.
 */
int bp_client_table_enter(struct bp_client_table *table, struct bp_client_info *client,
			  int socket_fd);
int bp_client_table_resume(struct bp_client_table *table, uint32_t token, int socket_fd);

/* Whether this socket still speaks for this token. Any settling may end that. */
bool bp_client_table_linked(const struct bp_client_table *table, uint32_t token, int socket_fd);

/* Call it before closing a socket that was ever linked. */
void bp_client_table_unlink(struct bp_client_table *table, uint32_t token, int socket_fd);

/* Sweeps every client that has hung up and whose lease has ended; true if there was one. */
bool bp_client_table_settle(struct bp_client_table *table);

/* The same at the request of a linked client, which may have dropped its own lease. */
void bp_client_table_settle_for(struct bp_client_table *table, uint32_t token);
