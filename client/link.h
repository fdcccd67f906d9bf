/*
 * The line to the daemon, and the lease. There is no background thread: a request that finds the
 * socket gone connects again, and takes up the same slot if the region is still the same.
 */
#pragma once

#include "shm/region.h"

struct bp_link;

enum bp_link_wait {
	BP_LINK_QUICK, /* there are other things to try: give up at once without a daemon */
	BP_LINK_PATIENT, /* wait out a restart */
};

int bp_link_new(const char *socket_path, struct bp_link **link);

/* Gets a slot and a lease, and maps the region. */
int bp_link_attach(struct bp_link *link, struct bp_region *region);

/* Closes the lease's descriptor. The caller holds the fork lock. */
void bp_link_end_lease_locked(struct bp_link *link);

/* Lets the daemon, if there is one, sweep an ended lease first. Accepts NULL. */
void bp_link_free(struct bp_link *link);

/* In the child of a fork. Async-signal-safe. */
void bp_link_forked(struct bp_link *link);

int bp_link_lease_fd(struct bp_link *link, enum bp_link_wait wait, int *fd);

/* The daemon's answer, or -ENOTCONN or -EREMCHG. */
int bp_link_grow(struct bp_link *link, enum bp_link_wait wait);
int bp_link_huge(struct bp_link *link, uint64_t size, uint64_t *handle);
int bp_link_trim(struct bp_link *link);
int bp_link_settle(struct bp_link *link);
