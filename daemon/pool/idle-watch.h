/*
 * Starts decay again when the doorbell's flag is cleared (see shm/region/doorbell.h). Releases are
 * silent from then on, so a daemon that missed that moment would sleep through all of them.
 *
 * A thread sleeps on the flag itself, which a client clears and wakes in one system call. A client
 * without the extension does that in two steps, and may be stopped in between. So while one is
 * attached and the pool has memory in use, a timer looks at the flag too.
 */
#pragma once

#include <semaphore.h>

#include "daemon/pool/region-manager.h"

struct bp_idle_watch {
	struct bp_region_manager *manager;
	sem_t started; /* posted to have the thread sleep on the flag */
	int cleared_fd; /* an eventfd, which the thread writes when the flag is clear */
	bool watching; /* from the post until that has been read */
	sd_event_source *timer;
};

/* Logs why it fails. */
int bp_idle_watch_open(struct bp_idle_watch *watch, sd_event *event,
		       struct bp_region_manager *manager);

/* After every event: if decay has gone to sleep, makes sure that it will be woken. */
void bp_idle_watch_follow_up(struct bp_idle_watch *watch);
