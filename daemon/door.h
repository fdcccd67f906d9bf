/*
 * Accepts connections and owns them. A stranger is one that has not attached yet: it has a
 * deadline, and when there are too many, whoever has opened the most loses its oldest.
 */
#pragma once

#include <sys/queue.h>

#include "daemon/roster.h"

#define BP_STRANGERS_MAX 256U
#define BP_STRANGER_DEADLINE_S 5U

struct bp_door {
	struct bp_roster *roster;
	sd_event *event;
	/* An epoll set of our own: sd-event would poll every ready socket for each that it serves.
	 */
	int sockets_fd;
	sd_event_source *listening;
	sd_event_source *timer; /* ends the pause after a failure to accept */
	LIST_HEAD(, bp_connection) all; /* a leak checker cannot see the pointers in an epoll set */
	TAILQ_HEAD(, bp_connection) busy; /* with an unfinished request; they take turns */
	sd_event_source *turn_timer;
	struct bp_connection *strangers[BP_STRANGERS_MAX + 1]; /* oldest first */
	unsigned n_strangers;
	unsigned max_strangers;
};

/* Logs why it fails. */
int bp_door_open(struct bp_door *door, sd_event *event, struct bp_roster *roster, int listening_fd,
		 unsigned max_strangers);

/* Serves a connected socket from now on. It is closed on failure too. */
int bp_door_admit(struct bp_door *door, int socket_fd);
