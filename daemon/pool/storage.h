/*
 * Where the region lives: a descriptor that was inherited, else the backing file, else a new
 * memfd. Nothing is written to a region before it is claimed, nor ever to a file that is refused.
 */
#pragma once

#include "config/config.h"
#include "daemon/pool/fdstore.h"
#include "shm/region/region.h"

struct bp_storage {
	struct bp_identity identity;
	int fd; /* a description that no other process has, with the daemon's claim on it */
	int data_fd; /* the huge-page file, or -1 */
	struct bp_extension_file extension; /* in `fd`, or at offset 0 of a memfd of its own */
	bool adopted; /* it was there before this daemon */

	/* Until a new region is kept or discarded. */
	int memfd; /* a description with no lock, or -1 */
	const char *created_path; /* NULL unless this daemon made the file */
};

/* Takes over the region's descriptors in `inherited`. Logs why it fails. */
int bp_storage_open(struct bp_storage *storage, const struct bp_config *config,
		    const struct bp_inherited *inherited);

/* The pool works: from now on it should outlive this daemon. */
void bp_storage_keep(struct bp_storage *storage);

/* The start has failed: undoes the making of a new region, and leaves an adopted one alone. */
void bp_storage_discard(struct bp_storage *storage);
