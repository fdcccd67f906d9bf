#include "client/io/setup.h"

#include <linux/capability.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "client/core/hooks.h"
#include "util/sized.h"

/* The kernel gives the first user namespace this inode number on every machine. */
#define FIRST_USER_NAMESPACE 0xeffffffdU

int bp_io_write_stats(struct bp_io_stats stats, struct bp_io_stats *out, size_t out_size)
{
	static const char *const paths[] = {
		[BP_IO_PATH_FIXED] = "io_uring with fixed buffers",
		[BP_IO_PATH_UNREGISTERED] = "io_uring with unregistered buffers",
		[BP_IO_PATH_SYSCALLS] = "plain system calls",
	};
	static const char *const reasons[] = {
		[BP_IO_REASON_NONE] = "nothing was refused",
		[BP_IO_REASON_OPTIONS] = "the program's options limit it",
		[BP_IO_REASON_MEMLOCK] = "the locked-memory limit (ulimit -l) was reached",
		[BP_IO_REASON_BACKING_FILE] = "the pool's backing file is on disk",
		[BP_IO_REASON_FORBIDDEN] = "io_uring is forbidden here",
		[BP_IO_REASON_KERNEL] = "the kernel refused it",
		[BP_IO_REASON_ROUTE] = "the kernel copies on this route, as it does on loopback",
	};

	stats.path_text = paths[stats.path];
	stats.reason_text = reasons[stats.reason];
	stats.copy_reason_text = reasons[stats.copy_reason];
	return bp_sized_write(out, out_size, &stats, sizeof(stats));
}

/* If /proc/self/ns exists but has no `user` file, the kernel has only the first user namespace. */
static bool is_in_first_user_namespace(void)
{
	struct stat status;

	if (stat("/proc/self/ns/user", &status) == 0)
		return status.st_ino == FIRST_USER_NAMESPACE;
	return errno == ENOENT && stat("/proc/self/ns", &status) == 0;
}

/*
 * Whether this thread is exempt from RLIMIT_MEMLOCK. CAP_IPC_LOCK lifts that limit only in the
 * first user namespace, and so not for the root of a container with a namespace of its own.
 */
static bool may_lock_freely(void)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct data[_LINUX_CAPABILITY_U32S_3] = { 0 };

	return syscall(SYS_capget, &header, data) == 0 &&
	       (data[CAP_TO_INDEX(CAP_IPC_LOCK)].effective & CAP_TO_MASK(CAP_IPC_LOCK)) &&
	       is_in_first_user_namespace();
}

uint64_t bp_io_memlock_limit(void)
{
	struct rlimit memlock;

	if (getrlimit(RLIMIT_MEMLOCK, &memlock) < 0 || memlock.rlim_cur == RLIM_INFINITY ||
	    may_lock_freely())
		return UINT64_MAX;
	return memlock.rlim_cur;
}

enum bp_io_reason bp_io_reason_of(int error)
{
	switch (error) {
	case -ENOMEM:
		return BP_IO_REASON_MEMLOCK;
	case -EPERM:
	case -EACCES:
	case -ENOSYS:
		return BP_IO_REASON_FORBIDDEN;
	default:
		return BP_IO_REASON_KERNEL;
	}
}

static int update_file_slot(struct io_uring *uring, int64_t file_slot, int fd)
{
	const int r = io_uring_register_files_update(uring, (unsigned)file_slot, &fd, 1);

	return r < 0 ? r : 0;
}

void bp_io_block_fork(bp_pool *pool)
{
	/*
	 * Get a new lease descriptor now if the program has closed the old one. An error is ignored
	 * here, because bp_io_keep_lease() meets it again and reports it.
	 */
	(void)bp_pool_lease_fd(pool, &(int){ -1 });
	bp_fork_block();
}

int bp_io_keep_lease(bp_pool *pool, struct io_uring *uring, int64_t file_slot,
		     struct bp_inflight_list *list)
{
	int lease = -1;
	int r = bp_pool_lease_fd(pool, &lease);

	if (r < 0)
		return r;

	bp_cleanup(bp_closep) int own_lease = bp_inflight_list_open(list, pool);
	if (own_lease >= 0)
		lease = own_lease;
	r = file_slot == BP_IO_NEW_FILE_TABLE ? io_uring_register_files(uring, &lease, 1)
					      : update_file_slot(uring, file_slot, lease);
	if (r < 0) {
		bp_inflight_list_close(list);
		return r;
	}

	/*
	 * A child that inherited the ring's mappings would keep the ring, and with it the lease,
	 * alive after this process has died.
	 */
	r = io_uring_ring_dontfork(uring);
	if (r < 0)
		bp_io_drop_lease(uring, file_slot, list);
	return r;
}

void bp_io_drop_lease(struct io_uring *uring, int64_t file_slot, struct bp_inflight_list *list)
{
	if (file_slot == BP_IO_NEW_FILE_TABLE)
		io_uring_unregister_files(uring);
	else
		update_file_slot(uring, file_slot, -1);
	bp_inflight_list_close(list);
}
