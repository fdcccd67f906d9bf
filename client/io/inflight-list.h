/* A ring's side of shm/share/inflight.h: lists the buffers that it gives to the kernel. */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

struct bp_inflight_block;

/* Starts as zeros, and lists nothing until it is opened. One thread at a time. */
struct bp_inflight_list {
	bp_pool *pool;
	struct bp_inflight_block **blocks;
	uint32_t n_blocks;
	bool cannot_grow;

	/* Entries are numbered from 1. Each is in one operation's chain, or in that of free ones.
	 */
	uint32_t *next;
	uint32_t first_free;
};

/* The entries of one operation, or of one receive buffer. Starts as zeros. */
struct bp_inflight_chain {
	uint32_t first;
	bool unlisted;
};

/*
 * Under the fork lock. Returns a descriptor with the lease and the ring's mark, for the ring's file
 * table and then to be closed. After an error the list stays shut, and the ring must take the
 * connection's own lease, which makes the daemon wait for all of it.
 */
int bp_inflight_list_open(struct bp_inflight_list *list, bp_pool *pool);

/* Gives its blocks back. The kernel must have finished with the ring. */
void bp_inflight_list_close(struct bp_inflight_list *list);

/* Frees its memory, and leaves whatever is listed. */
void bp_inflight_list_fini(struct bp_inflight_list *list);

/* Call it while holding the buffer, and before the kernel gets it. */
void bp_inflight_list_add(struct bp_inflight_list *list, struct bp_inflight_chain *chain,
			  bp_handle handle, bool kernel_writes);

/* From now on, the kernel may write any buffer of the connection. */
void bp_inflight_list_add_all(struct bp_inflight_list *list, struct bp_inflight_chain *chain);

/* Call it after the kernel has finished with the chain's buffers, and before releasing them. */
void bp_inflight_list_remove(struct bp_inflight_list *list, struct bp_inflight_chain *chain);
