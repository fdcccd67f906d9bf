/*
 * Asynchronous I/O on pool buffers. Include <bufpool.h> rather than this file.
 *
 * A bp_ring runs operations through io_uring, on registered buffers where it can, and through plain
 * system calls where io_uring is forbidden; the results are the same. A bp_registry serves a
 * program that drives a liburing ring of its own. Either is for one thread at a time.
 *
 * A `range` is a struct bp_buf whose `data` and `size` give the bytes to transfer. They may be any
 * part of the buffer's capacity; an empty range, or one that reaches outside it, is -EINVAL.
 */
#ifndef BUFPOOL_IO_H
#define BUFPOOL_IO_H

#include <bufpool/pool.h>

#ifdef __cplusplus
extern "C" {
#endif

struct sockaddr;

#define BP_RING_DEPTH_MAX 32768 /* the limit of `depth` and of `n_recv_buffers` */
#define BP_IO_RANGES_MAX 1048576 /* in one operation; a datagram has at most 1024 */

#define BP_RING_NO_FIXED 1U /* register no buffers */
#define BP_RING_NO_URING 2U /* use plain system calls */

typedef struct bp_ring bp_ring;

/* Zero means the default in every field. */
struct bp_ring_options {
	uint32_t depth; /* unfinished operations at a time; by default 128 */
	uint32_t flags; /* BP_RING_* */
	uint64_t max_registered_bytes; /* by default half of RLIMIT_MEMLOCK, and at most 1 GiB */
	uint32_t n_recv_buffers; /* buffers kept ready for bp_ring_recv(); by default none */
	uint32_t recv_buffer_bytes; /* the size of each; by default 16 KiB */
};

/*
 * Opens a ring. `options` may be NULL. The call allocates the receive buffers, if there are any,
 * and may wait as bp_alloc() does.
 */
BP_EXPORT int bp_ring_open(bp_pool *pool, const struct bp_ring_options *options,
			   size_t options_size, bp_ring **ring);

/*
 * Cancels every operation, waits for those that cannot be stopped, and discards the completions.
 * It does not wait for the peer of a zero-copy send: a thread holds that buffer until the kernel
 * lets go of it. Accepts NULL.
 */
BP_EXPORT void bp_ring_close(bp_ring *ring);

/*
 * Pass this as `offset` to use the descriptor's own position, as pipes and sockets require. Such
 * reads and writes are stream operations, and so are sends and receives. On each descriptor, stream
 * input runs in the order queued, and so does stream output. If a stream write fails, is cancelled
 * or times out, the operations that wait behind it are cancelled.
 */
#define BP_IO_STREAM (-1)

#define BP_IO_FILL 1U /* read: go on until the range is full or the stream ends */
#define BP_IO_ZERO_COPY 2U /* send: avoid the kernel's copy, if the socket allows it */
#define BP_IO_REPEAT 4U /* recv, accept: go on until the end, an error or cancellation */
#define BP_IO_DATA_ONLY 8U /* fsync: as fdatasync(2) */

/*
 * A call that takes `fd` and `tag` queues an operation, which starts at the next submit or wait. It
 * never waits, and gives -EAGAIN while `depth` operations are unfinished. `fd` must stay open until
 * the completion, which carries `tag`. The operation copies its arguments and takes a reference of
 * its own to each buffer, so the caller may release them at once.
 *
 * A read at an offset fills the range unless the file ends; one from a stream completes with the
 * first bytes. A write or send moves all of the range or fails. A socket never raises SIGPIPE.
 */
BP_EXPORT int bp_ring_read(bp_ring *ring, int fd, const struct bp_buf *range, int64_t offset,
			   unsigned flags, uint64_t tag);
BP_EXPORT int bp_ring_write(bp_ring *ring, int fd, const struct bp_buf *range, int64_t offset,
			    unsigned flags, uint64_t tag);
BP_EXPORT int bp_ring_send(bp_ring *ring, int fd, const struct bp_buf *range, unsigned flags,
			   uint64_t tag);

/*
 * As bp_ring_read() and bp_ring_write(), on several ranges as if they were one. Empty ranges are
 * skipped, but at least one must have bytes.
 */
BP_EXPORT int bp_ring_readv(bp_ring *ring, int fd, const struct bp_buf *ranges, size_t n_ranges,
			    int64_t offset, unsigned flags, uint64_t tag);
BP_EXPORT int bp_ring_writev(bp_ring *ring, int fd, const struct bp_buf *ranges, size_t n_ranges,
			     int64_t offset, unsigned flags, uint64_t tag);

/*
 * Sends the ranges as one message to `peer`, or to the connected peer if that is NULL. With
 * `n_ranges` 0, sends an empty datagram. A failed datagram does not cancel later ones.
 */
BP_EXPORT int bp_ring_send_to(bp_ring *ring, int fd, const struct bp_buf *ranges, size_t n_ranges,
			      const struct sockaddr *peer, size_t peer_size, unsigned flags,
			      uint64_t tag);

/*
 * Receives from a socket into one of the ring's receive buffers, which is chosen when bytes arrive.
 * If those run out and the pool is full, the bytes wait in the socket. -EINVAL if the ring was
 * opened without receive buffers.
 */
BP_EXPORT int bp_ring_recv(bp_ring *ring, int fd, unsigned flags, uint64_t tag);

/* As bp_ring_recv(), with the sender's address in the completion. */
BP_EXPORT int bp_ring_recv_from(bp_ring *ring, int fd, unsigned flags, uint64_t tag);

/*
 * Accepts a connection. The completion's `value` is the new socket, which is close-on-exec, and its
 * `peer` is the peer's address. This call makes the listening socket non-blocking.
 */
BP_EXPORT int bp_ring_accept(bp_ring *ring, int fd, unsigned flags, uint64_t tag);

/* Later operations on `fd` wait for the connection, and are cancelled if it fails. */
BP_EXPORT int bp_ring_connect(bp_ring *ring, int fd, const struct sockaddr *peer, size_t peer_size,
			      uint64_t tag);

/* These run after the writes that were queued on `fd` before them, unless one of those fails. */
BP_EXPORT int bp_ring_shutdown(bp_ring *ring, int fd, int how, uint64_t tag);
BP_EXPORT int bp_ring_fsync(bp_ring *ring, int fd, unsigned flags, uint64_t tag);
BP_EXPORT int bp_ring_fallocate(bp_ring *ring, int fd, int mode, int64_t offset, int64_t length,
				uint64_t tag);

/*
 * Takes `fd` over, cancels the operations that wait for input on it, and closes it after the
 * remaining operations. If the close is cancelled or times out, those are cancelled too. The
 * descriptor is closed in every case.
 */
BP_EXPORT int bp_ring_close_fd(bp_ring *ring, int fd, uint64_t tag);

/* Completes once `fd` has one of the `events` of poll(2); its `value` is then `revents`. */
BP_EXPORT int bp_ring_poll(bp_ring *ring, int fd, unsigned events, uint64_t tag);

/*
 * Starts the queued operations. Some run inside this call, which then waits for the disk: reads and
 * writes of a file at BP_IO_STREAM, and, without io_uring, all operations on files. bp_ring_wait()
 * continues any operation that the kernel leaves half done, or that waits behind another.
 */
BP_EXPORT int bp_ring_submit(bp_ring *ring);

/*
 * Submits, then asks every operation with this tag to stop. Each still completes: with -ECANCELED,
 * or as usual if it was too late. -ENOENT if there is none.
 */
BP_EXPORT int bp_ring_cancel(bp_ring *ring, uint64_t tag);

/* As bp_ring_cancel(), for every operation on `fd`. */
BP_EXPORT int bp_ring_cancel_fd(bp_ring *ring, int fd);

/*
 * Gives every unfinished operation with this tag a timeout: `timeout_ms` from now, it is stopped
 * with -ETIMEDOUT. A later call replaces the timeout, and -1 removes it. -ENOENT if no operation
 * has the tag.
 */
BP_EXPORT int bp_ring_set_timeout(bp_ring *ring, uint64_t tag, int timeout_ms);

#define BP_COMPLETION_EOF 1U /* the file or stream has ended; not set for an empty datagram */
#define BP_COMPLETION_MORE 2U /* this repeating operation will complete again */
#define BP_COMPLETION_TRUNCATED 4U /* a datagram did not fit, and the rest of it is lost */

struct bp_completion {
	uint64_t tag;
	/*
	 * The operation's range, with `size` cut to the bytes that were moved, also on an error.
	 * For a receive: a buffer whose reference is now the caller's, or handle 0 if no bytes
	 * came. For several ranges: handle 0, and their total in `size`.
	 */
	struct bp_buf buf;
	int32_t error; /* 0 or a negative errno */
	uint32_t flags; /* BP_COMPLETION_* */
	__extension__ union {
		__extension__ struct {
			/*
			 * The peer's address after an accept or a recv_from, else NULL. Valid until
			 * the next bp_ring_wait().
			 */
			const struct sockaddr *peer;
			uint32_t peer_size;
			int32_t value; /* accept: the new socket, or -1; poll: the events */
		};
		uint64_t reserved[2];
	};
};

/*
 * Submits, waits for at least one completion, and takes up to `n`. Signals do not end the wait. If
 * no completion comes, gives -EAGAIN for timeout 0, and otherwise -ETIMEDOUT. Gives -ENOENT at once
 * if the ring has no unfinished operation. The call also allocates new receive buffers in place of
 * filled ones, and that may wait as bp_alloc() does.
 */
BP_EXPORT int bp_ring_wait(bp_ring *ring, struct bp_completion *completions, size_t n,
			   size_t *n_completed, int timeout_ms);

/*
 * A descriptor for poll or epoll that is readable while bp_ring_wait() has work to do. Submit
 * before sleeping on it. The ring owns it: do not read or close it.
 */
BP_EXPORT int bp_ring_fd(bp_ring *ring, int *fd);

enum bp_io_path {
	BP_IO_PATH_FIXED = 1, /* io_uring, on registered buffers */
	BP_IO_PATH_UNREGISTERED = 2, /* io_uring, on plain addresses */
	BP_IO_PATH_SYSCALLS = 3,
};

/*
 * Why a ring or registry took a slower way. If its path is not BP_IO_PATH_FIXED, this says why not.
 * If it is, this says why some transfers still used unregistered buffers, or why a zero-copy send
 * was refused.
 */
enum bp_io_reason {
	BP_IO_REASON_NONE = 0,
	BP_IO_REASON_OPTIONS = 1, /* the caller's options chose the slower way */
	BP_IO_REASON_MEMLOCK = 2, /* RLIMIT_MEMLOCK, which all of a user's processes share */
	BP_IO_REASON_BACKING_FILE = 3, /* the kernel does not pin the pages of a file on disk */
	BP_IO_REASON_FORBIDDEN = 4, /* EPERM, EACCES or ENOSYS, as from a seccomp profile */
	BP_IO_REASON_KERNEL = 5, /* any other refusal; see `error` */
	BP_IO_REASON_ROUTE = 6, /* only as `copy_reason`: loopback, or a device that needs a copy */
};

struct bp_io_stats {
	uint32_t path; /* enum bp_io_path */
	uint32_t reason; /* enum bp_io_reason */
	int32_t error; /* the kernel's negative errno behind the reason, or 0 */
	uint32_t n_unfinished; /* operations that have not completed */
	const char *path_text; /* constant English phrases for the path and the reason */
	const char *reason_text;
	/* These three count requests to the kernel, by path. An operation may need several. */
	uint64_t fixed_transfers;
	uint64_t unregistered_transfers;
	uint64_t syscall_transfers;
	uint64_t zero_copy_transfers; /* requests that the kernel took as zero-copy sends */
	uint64_t read_bytes; /* read or received */
	uint64_t written_bytes; /* written or sent */
	uint64_t registered_bytes; /* pinned now */
	uint64_t registrations;
	uint64_t recv_stalls; /* times that a receive found no buffer ready */
	uint64_t copied_sends; /* sends with BP_IO_ZERO_COPY that were copied, even in part */
	uint32_t copy_reason; /* enum bp_io_reason: why the last such send was copied */
	int32_t copy_error; /* the kernel's negative errno behind that reason, or 0 */
	const char *copy_reason_text;
};

BP_EXPORT int bp_ring_get_stats(bp_ring *ring, struct bp_io_stats *stats, size_t stats_size);

struct io_uring;
struct io_uring_sqe;

typedef struct bp_registry bp_registry;

/*
 * Set this if the io_uring already has a file table. `file_slot` is then a free slot in that table,
 * for the library to use.
 */
#define BP_REGISTRY_FILE_SLOT 1U

struct bp_registry_options {
	uint64_t max_registered_bytes; /* as in struct bp_ring_options */
	uint32_t flags; /* BP_REGISTRY_* */
	uint32_t file_slot;
};

/*
 * Lets the caller's own io_uring use pool buffers as registered buffers. The registry takes over
 * the io_uring's table of registered buffers, and puts the connection's lease into its file table.
 * -EBUSY if the io_uring already has a file table, and `options` names no slot in it. `options` may
 * be NULL. The io_uring must outlive the registry, and from now on the child of a fork does not
 * inherit it. May wait for the daemon, as bp_get_lease_fd() may.
 */
BP_EXPORT int bp_registry_open(bp_pool *pool, struct io_uring *uring,
			       const struct bp_registry_options *options, size_t options_size,
			       bp_registry **registry);

/*
 * Frees the registry, and gives the io_uring's buffer table and file table back to the caller.
 * Every request that the registry prepared must have completed. Accepts NULL.
 */
BP_EXPORT void bp_registry_close(bp_registry *registry);

/*
 * These fill in `sqe`, as a fixed transfer if they can; set its user data and flags afterwards.
 * The caller must hold the buffer until the completion. The entry may cover only the start of the
 * range: treat that as any short transfer. They never wait. -EOPNOTSUPP for BP_IO_STREAM on an
 * O_DIRECT file, whose position io_uring does not advance.
 */
BP_EXPORT int bp_registry_prep_read(bp_registry *registry, struct io_uring_sqe *sqe, int fd,
				    const struct bp_buf *range, int64_t offset);
BP_EXPORT int bp_registry_prep_write(bp_registry *registry, struct io_uring_sqe *sqe, int fd,
				     const struct bp_buf *range, int64_t offset);

/*
 * The statistics of the submission entries that the registry has prepared. It never sees their
 * completions, so fields such as `read_bytes` stay 0.
 */
BP_EXPORT int bp_registry_get_stats(bp_registry *registry, struct bp_io_stats *stats,
				    size_t stats_size);

#ifdef __cplusplus
}
#endif

#endif
