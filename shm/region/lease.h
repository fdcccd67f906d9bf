/*
 * A lease is a shared lock on the byte numbered by a token, held by an open file description of
 * the region. The client maps the region through that description and puts it into each ring's
 * file table, so the kernel ends the lease only when nothing of the client can write any more.
 * Nothing else, no timeout and no closed socket, ever means death.
 *
 * The kernel can keep a ring for minutes after its process has ended, as for a zero-copy send that
 * the peer does not read. Two further locks, on bytes beyond all tokens, tell that case apart:
 *
 *   process mark   on the description that the client maps, from before it maps it
 *   ring mark      on a description of the ring's own, which has the lease but no process mark
 *
 * The process mark ends when neither a mapping nor a descriptor is left, and never comes back. So a
 * ring mark without it proves that no code of the client will run again: the lease "lingers". That
 * holds in any PID namespace, through exec(), and for any daemon that asks later.
 *
 * An older client sets no marks, and so never lingers. An older daemon sees only the lease. Both
 * just wait for its end.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/*
 * Opens the file behind `fd` anew, takes this token's lease on the new open file description, and
 * returns its descriptor.
 */
int bp_lease_open(int fd, uint32_t token);

/* 1 while a description other than `fd`'s holds the lease, else 0, or a negative errno. */
int bp_lease_held(int fd, uint32_t token);

/*
 * The limit on the numbers of a connection's io_urings. An io_uring's number selects the byte of
 * the file that is locked as its ring mark.
 */
#define BP_LEASE_RINGS 16384U

/*
 * These set the process mark and a ring mark, the file locks described above, on `fd`'s open file
 * description. Set the process mark first: a ring mark alone means that the process has ended.
 */
int bp_lease_mark_process(int fd, uint32_t token);
int bp_lease_mark_ring(int fd, uint32_t token, uint32_t ring);

/*
 * Whether this io_uring still exists, judged by whether the file lock that marks it is still held.
 * True if the kernel cannot say.
 */
bool bp_lease_ring_exists(int fd, uint32_t token, uint32_t ring);

enum bp_lease_state {
	BP_LEASE_ENDED,
	BP_LEASE_LINGERS, /* the process has ended; only the kernel's io_urings keep the lease */
	/*
	 * The lease is held, but with neither a process mark nor a ring mark, as by an older
	 * client.
	 */
	BP_LEASE_UNMARKED,
	BP_LEASE_MARKED, /* the process mark is held, so the process may still run */
};

/*
 * Finds out whether a token's lease is still held, and by what. Locks that were taken through
 * `fd`'s own open file description are not seen. BP_LEASE_UNMARKED if the kernel cannot say.
 */
enum bp_lease_state bp_lease_state(int fd, uint32_t token);

/* Whether the client with this token may still run code. */
static inline bool bp_lease_keeper_lives(int fd, uint32_t token)
{
	return bp_lease_state(fd, token) > BP_LEASE_LINGERS;
}

/*
 * Whether a mapping of `fd` keeps `fd`'s open file description alive, and with it the lease. False
 * on a file system such as overlayfs, where mmap() may map an underlying file instead.
 */
bool bp_lease_kept_by_mapping(int fd);

/* Blocks until no description other than `fd`'s holds the lease. */
int bp_lease_await_end(int fd, uint32_t token);

/* Blocks until no description other than `fd`'s holds the token's process mark. */
int bp_lease_await_process_end(int fd, uint32_t token);

/*
 * Takes the lock that makes the caller the region's only daemon, on `fd`'s description; -EBUSY if
 * there is another daemon.
 */
int bp_lease_claim_region(int fd);
