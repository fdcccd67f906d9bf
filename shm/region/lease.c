#include "shm/region/lease.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/vfs.h>

#include "util/util.h"

/* No token is 0, so that byte is free to stand for the daemon's office. */
#define DAEMON_BYTE 0

static struct flock byte_lock(short type, uint32_t byte)
{
	return (struct flock){ .l_type = type, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1 };
}

static int set_lock(int fd, int command, short type, uint32_t byte)
{
	const struct flock lock = byte_lock(type, byte);

	while (fcntl(fd, command, &lock) < 0)
		if (errno != EINTR)
			return errno == EAGAIN || errno == EACCES ? -EBUSY : bp_errno();
	return 0;
}

int bp_lease_open(int fd, uint32_t token)
{
	char path[32];

	(void)snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	bp_cleanup(bp_closep) int lease_fd = open(path, O_RDWR | O_CLOEXEC);
	if (lease_fd < 0)
		return bp_errno();

	const int r = set_lock(lease_fd, F_OFD_SETLK, F_RDLCK, token);
	return r < 0 ? r : bp_steal_fd(&lease_fd);
}

int bp_lease_held(int fd, uint32_t token)
{
	struct flock lock = byte_lock(F_WRLCK, token);

	if (token == DAEMON_BYTE)
		return 0;
	if (fcntl(fd, F_OFD_GETLK, &lock) < 0)
		return bp_errno();

	/* A write lock is that of bp_lease_await_end(), which gets it only after the end. */
	return lock.l_type == F_RDLCK;
}

bool bp_lease_kept_by_mapping(int fd)
{
	struct statfs status;

	/* FUSE does so in its passthrough mode. */
	return fstatfs(fd, &status) < 0 ||
	       (status.f_type != OVERLAYFS_SUPER_MAGIC && status.f_type != FUSE_SUPER_MAGIC &&
		status.f_type != CODA_SUPER_MAGIC);
}

int bp_lease_await_end(int fd, uint32_t token)
{
	if (token == DAEMON_BYTE)
		return 0;

	const int r = set_lock(fd, F_OFD_SETLKW, F_WRLCK, token);
	return r < 0 ? r : set_lock(fd, F_OFD_SETLK, F_UNLCK, token);
}

int bp_lease_claim_region(int fd)
{
	return set_lock(fd, F_OFD_SETLK, F_WRLCK, DAEMON_BYTE);
}
