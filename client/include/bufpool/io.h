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

#define BP_RING_DEPTH_MAX 32768 /* the limit of `depth` and of `n_recv_buffers` */

#define BP_RING_NO_FIXED 1U /* register no buffers */
#define BP_RING_NO_URING 2U /* use plain system calls */

typedef struct bp_ring bp_ring;

/* Zero means the default in every field. */
struct bp_ring_options {
	uint32_t depth; /* operations at a time; 128 */
	uint32_t flags; /* BP_RING_* */
	uint64_t max_registered_bytes; /* half of RLIMIT_MEMLOCK where that binds, else 1 GiB */
	uint32_t n_recv_buffers; /* kept ready for bp_ring_recv(); none */
	uint32_t recv_buffer_bytes; /* 16 KiB */
};

/* `options` may be NULL. Waits as bp_alloc() if it asks for receive buffers. */
BP_EXPORT int bp_ring_open(bp_pool *pool, const struct bp_ring_options *options,
			   size_t options_size, bp_ring **ring);

/*
 * Cancels every operation, waits for those that cannot be stopped, and discards the completions.
 * It does not wait for the peer of a zero-copy send: a thread holds that buffer until the kernel
 * lets go of it. Accepts NULL.
 */
BP_EXPORT void bp_ring_close(bp_ring *ring);

/*
 * In place of a file offset: the descriptor's own position, as pipes and sockets need. Such
 * operations, sends and receives run in the order given, for each descriptor and direction.
 */
#define BP_IO_STREAM (-1)

#define BP_IO_FILL 1U /* read: fill the range even from a stream, unless it ends */
#define BP_IO_ZERO_COPY 2U /* send: from the buffer itself, if the socket can */
#define BP_IO_REPEAT 4U /* recv: go on until the end of the stream, an error or cancellation */

/*
 * These four queue an operation, which starts at the next submit or wait. They never wait, and
 * give -EAGAIN while `depth` operations are unfinished. `fd` must stay open until the completion,
 * which carries `tag`. The operation takes a reference of its own, so the caller may release the
 * buffer at once.
 *
 * A read at an offset fills the range unless the file ends; one from a stream completes with the
 * first bytes. A write or send moves all of the range or fails. A send never raises SIGPIPE.
 */
BP_EXPORT int bp_ring_read(bp_ring *ring, int fd, const struct bp_buf *range, int64_t offset,
			   unsigned flags, uint64_t tag);
BP_EXPORT int bp_ring_write(bp_ring *ring, int fd, const struct bp_buf *range, int64_t offset,
			    unsigned flags, uint64_t tag);
BP_EXPORT int bp_ring_send(bp_ring *ring, int fd, const struct bp_buf *range, unsigned flags,
			   uint64_t tag);

/*
 * Receives from a socket into one of the ring's receive buffers, chosen when bytes arrive. While
 * the pool has no room for another, the bytes wait in the socket. -EINVAL if the ring has none.
 */
BP_EXPORT int bp_ring_recv(bp_ring *ring, int fd, unsigned flags, uint64_t tag);

/*
 * Starts all that is queued, with one system call; without io_uring, file I/O happens in here. What
 * the kernel leaves half done, and what waits its turn on a stream, goes on in bp_ring_wait().
 */
BP_EXPORT int bp_ring_submit(bp_ring *ring);

/*
 * Submits, then asks every operation with this tag to stop. Each still completes: with -ECANCELED,
 * or as usual if it was too late. -ENOENT if there is none.
 */
BP_EXPORT int bp_ring_cancel(bp_ring *ring, uint64_t tag);

#define BP_COMPLETION_EOF 1U /* the file or stream has ended */
#define BP_COMPLETION_MORE 2U /* a repeating receive goes on */

struct bp_completion {
	uint64_t tag;
	/*
	 * The operation's range, with `size` cut to the bytes that were moved, also on an error.
	 * For a receive: a buffer whose reference is now the caller's, or handle 0 if no bytes
	 * came.
	 */
	struct bp_buf buf;
	int32_t error; /* 0 or a negative errno */
	uint32_t flags; /* BP_COMPLETION_* */
	uint64_t reserved[2];
};

/*
 * Submits, waits for one completion, and takes as many of `n` as are ready. Signals do not end the
 * wait. With none: -EAGAIN for timeout 0, else -ETIMEDOUT, or -ENOENT at once if nothing is
 * unfinished. Replacing a receive buffer waits as bp_alloc().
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

/* Why the path is not the fixed one or, if it is, why some transfers have missed it. */
enum bp_io_reason {
	BP_IO_REASON_NONE = 0,
	BP_IO_REASON_OPTIONS = 1, /* the caller asked for it */
	BP_IO_REASON_MEMLOCK = 2, /* RLIMIT_MEMLOCK, which all of a user's processes share */
	BP_IO_REASON_BACKING_FILE = 3, /* the kernel does not pin the pages of a file on disk */
	BP_IO_REASON_FORBIDDEN = 4, /* EPERM, EACCES or ENOSYS, as from a seccomp profile */
	BP_IO_REASON_KERNEL = 5, /* any other refusal; see `error` */
};

struct bp_io_stats {
	uint32_t path; /* enum bp_io_path */
	uint32_t reason; /* enum bp_io_reason */
	int32_t error; /* the kernel's negative errno behind the reason, or 0 */
	uint32_t n_unfinished; /* operations */
	const char *path_text; /* constant English phrases for the path and the reason */
	const char *reason_text;
	uint64_t fixed_transfers; /* requests to the kernel, by path; an operation may need several
				   */
	uint64_t unregistered_transfers;
	uint64_t syscall_transfers;
	uint64_t zero_copy_transfers; /* those of them that the kernel took as zero-copy sends */
	uint64_t read_bytes; /* read or received */
	uint64_t written_bytes; /* written or sent */
	uint64_t registered_bytes; /* pinned now */
	uint64_t registrations;
	uint64_t recv_stalls; /* times that a receive found no buffer ready */
};

BP_EXPORT int bp_ring_get_stats(bp_ring *ring, struct bp_io_stats *stats, size_t stats_size);

struct io_uring;
struct io_uring_sqe;

typedef struct bp_registry bp_registry;

#define BP_REGISTRY_FILE_SLOT 1U /* the ring has a file table, and `file_slot` in it is free */

struct bp_registry_options {
	uint64_t max_registered_bytes; /* as for a ring */
	uint32_t flags; /* BP_REGISTRY_* */
	uint32_t file_slot;
};

/*
 * Takes over the buffer table of the caller's ring, and puts the connection's lease into its file
 * table: -EBUSY if it has one and `options`, which may be NULL, names no slot. The ring must
 * outlive the registry, and does not exist in the child of a fork. Never waits.
 */
BP_EXPORT int bp_registry_open(bp_pool *pool, struct io_uring *uring,
			       const struct bp_registry_options *options, size_t options_size,
			       bp_registry **registry);

/* Undoes that. Every entry that was prepared must have completed. Accepts NULL. */
BP_EXPORT void bp_registry_close(bp_registry *registry);

/*
 * These fill in `sqe`, as a fixed transfer if they can; set its user data and flags afterwards.
 * The caller must hold the buffer until the completion. The entry may cover only the start of the
 * range: treat that as any short transfer. They never wait.
 */
BP_EXPORT int bp_registry_prep_read(bp_registry *registry, struct io_uring_sqe *sqe, int fd,
				    const struct bp_buf *range, int64_t offset);
BP_EXPORT int bp_registry_prep_write(bp_registry *registry, struct io_uring_sqe *sqe, int fd,
				     const struct bp_buf *range, int64_t offset);

/* Counts the entries that were prepared; what only completions could tell stays 0. */
BP_EXPORT int bp_registry_get_stats(bp_registry *registry, struct bp_io_stats *stats,
				    size_t stats_size);

#ifdef __cplusplus
}
#endif

#endif
