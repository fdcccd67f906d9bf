/*
 * A ring's list, in the region, of the buffers that it has given to the kernel. If the process
 * dies, the daemon can at once sweep all its buffers but these. shm/share/inflight.h has the
 * protocol.
 */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

struct bp_inflight_block;

/* A zeroed list is closed, and adding to it does nothing until it is opened. Not thread-safe. */
struct bp_inflight_list {
	bp_pool *pool;
	struct bp_inflight_block **blocks;
	uint32_t n_blocks;
	bool cannot_grow;

	/*
	 * For each entry, the next one in its chain, or 0. Entries are numbered from 1, and each is
	 * in one operation's chain or in the chain of free entries.
	 */
	uint32_t *next;
	uint32_t first_free;
};

/* The list's entries for one operation, or for one receive buffer. Starts as zeros. */
struct bp_inflight_chain {
	uint32_t first;
	bool unlisted;
};

/*
 * Opens the list; call it under the fork lock. Returns a new descriptor, which holds both the
 * connection's lease and a file lock that identifies this ring (shm/region/lease.h). The caller
 * puts the descriptor into the io_uring's file table, and then closes it.
 *
 * After an error the list stays closed, and the ring must use the connection's own lease
 * descriptor. If the process then dies, the daemon cannot tell which buffers the kernel has, and
 * sweeps none of them until the ring's I/O has ended.
 */
int bp_inflight_list_open(struct bp_inflight_list *list, bp_pool *pool);

/* Gives the list's blocks back to the region. The kernel must have finished with the ring. */
void bp_inflight_list_close(struct bp_inflight_list *list);

/* Frees the list's heap memory. Buffers that are still listed in the region stay listed. */
void bp_inflight_list_fini(struct bp_inflight_list *list);

/* Lists a buffer. Call it while holding the buffer, and before the kernel gets it. */
void bp_inflight_list_add(struct bp_inflight_list *list, struct bp_inflight_chain *chain,
			  bp_handle handle, bool kernel_writes);

/* Declares that the kernel may write any buffer of the connection, until `chain` is removed. */
void bp_inflight_list_add_all(struct bp_inflight_list *list, struct bp_inflight_chain *chain);

/*
 * Takes the chain's buffers off the list. Call it after the kernel has finished with them, and
 * before releasing them.
 */
void bp_inflight_list_remove(struct bp_inflight_list *list, struct bp_inflight_chain *chain);
