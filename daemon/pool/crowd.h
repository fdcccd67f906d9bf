/*
 * Spare chunks for crowds of 0.1 clients. Such a client asks for a spare, which any rival may take,
 * and fails if it loses that race and its next request is not answered within 250 ms. It cannot be
 * taught to go on asking, so the daemon makes the race hard to lose: while several compete, it
 * keeps a stock of spares. What is left of the stock decays like any other spare.
 */
#pragma once

#include "shm/manage/committer.h"

/* It starts as zeros. */
struct bp_crowd {
	uint64_t asked_ns; /* the time of the latest request */
	uint32_t token; /* and who made it */
	unsigned n_rivalries;
};

/* After a spare has been granted to a client of 0.1, whose socket this is. */
void bp_crowd_provide(struct bp_crowd *crowd, struct bp_committer *committer, uint32_t token,
		      int socket_fd);
