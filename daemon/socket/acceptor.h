/*
 * Accepts connections and owns them. An unattached connection is one that has not attached yet: it
 * has a deadline, and when there are too many, whoever has opened the most loses its oldest.
 */
#pragma once

#include <sys/queue.h>

#include "daemon/pool/client-table.h"

#define BP_UNATTACHED_MAX 256U
#define BP_ATTACH_DEADLINE_S 5U

struct bp_acceptor {
	struct bp_client_table *table;
	sd_event *event;
	/*
	 * An epoll set of our own: sd-event would poll every ready socket for each that it serves.
	 */
	int sockets_fd;
	sd_event_source *listening;
	sd_event_source *timer; /* ends the pause after a failure to accept */
	LIST_HEAD(, bp_connection) all; /* a leak checker cannot see the pointers in an epoll set */
	TAILQ_HEAD(, bp_connection) busy; /* with an unfinished request; they take turns */
	sd_event_source *turn_timer;
	struct bp_connection *unattached[BP_UNATTACHED_MAX + 1]; /* oldest first */
	unsigned n_unattached;
	unsigned max_unattached;
};

/* Logs why it fails. */
int bp_acceptor_open(struct bp_acceptor *acceptor, sd_event *event, struct bp_client_table *table,
		     int listening_fd, unsigned max_unattached);

/* Serves a connected socket from now on. It is closed on failure too. */
int bp_acceptor_admit(struct bp_acceptor *acceptor, int socket_fd);
