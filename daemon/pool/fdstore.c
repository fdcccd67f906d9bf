#include "daemon/pool/fdstore.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <systemd/sd-daemon.h>

#include "daemon/runtime/log.h"
#include "shm/region/extension.h"

#define REGION_NAME "region"
#define DATA_NAME "data"
#define EXTENSION_NAME "extension"

static int take(int *place, int fd, const char *what)
{
	if (*place >= 0)
		return bp_log_refusal(-EINVAL, "inherited more than one %s", what);
	*place = fd;
	return 0;
}

static bool is_extension(int fd)
{
	char magic[sizeof(BP_EXTENSION_MAGIC) - 1];

	return pread(fd, magic, sizeof(magic), 0) == sizeof(magic) &&
	       memcmp(magic, BP_EXTENSION_MAGIC, sizeof(magic)) == 0;
}

static int sort(struct bp_inherited *inherited, int fd)
{
	struct statfs file_system;
	struct stat status;

	if (fstat(fd, &status) < 0 || fstatfs(fd, &file_system) < 0)
		return bp_log_errno(bp_errno(), "cannot use inherited descriptor %d", fd);
	if (S_ISREG(status.st_mode) && file_system.f_type == HUGETLBFS_MAGIC)
		return take(&inherited->data_fd, fd, "file on huge pages");
	if (S_ISREG(status.st_mode) && is_extension(fd))
		return take(&inherited->extension_fd, fd, "extension");
	if (S_ISREG(status.st_mode))
		return take(&inherited->region_fd, fd, "region");
	if (sd_is_socket_unix(fd, SOCK_SEQPACKET, 1, NULL, 0) <= 0)
		return bp_log_refusal(
			-EINVAL,
			"inherited descriptor %d is neither a region nor a listening "
			"SOCK_SEQPACKET Unix socket (ListenSequentialPacket=, Accept=no)",
			fd);
	if (fcntl(fd, F_SETFL, O_NONBLOCK) < 0)
		return bp_log_errno(bp_errno(), "cannot use the inherited socket");
	return take(&inherited->socket_fd, fd, "socket");
}

int bp_fdstore_inherit(struct bp_inherited *inherited)
{
	const int n = sd_listen_fds(true);

	*inherited = (struct bp_inherited){ -1, -1, -1, -1 };
	if (n < 0)
		return bp_log_errno(n, "cannot take the descriptors of $LISTEN_FDS");
	for (int i = 0; i < n; i++) {
		const int r = sort(inherited, SD_LISTEN_FDS_START + i);

		if (r < 0)
			return r;
	}

	/* Its daemon was killed between the two stores below, and so had served no one. */
	if (inherited->data_fd >= 0 && inherited->region_fd < 0) {
		sd_notify(false, "FDSTOREREMOVE=1\nFDNAME=" DATA_NAME);
		bp_closep(&inherited->data_fd);
	}
	if (inherited->extension_fd >= 0 && inherited->region_fd < 0) {
		sd_notify(false, "FDSTOREREMOVE=1\nFDNAME=" EXTENSION_NAME);
		bp_closep(&inherited->extension_fd);
	}
	return 0;
}

static int store(const char *name, int fd)
{
	char state[64];

	(void)snprintf(state, sizeof(state), "FDSTORE=1\nFDNAME=%s\nFDPOLL=0", name);
	return sd_pid_notify_with_fds(0, false, state, &fd, 1);
}

void bp_fdstore_save(int region_fd, int data_fd)
{
	int r = data_fd >= 0 ? store(DATA_NAME, data_fd) : 0;

	if (r >= 0)
		r = store(REGION_NAME, region_fd);
	if (r < 0)
		bp_log(LOG_WARNING,
		       "the pool will not survive a restart: cannot reach the descriptor store: %s",
		       strerror(-r));
}

void bp_fdstore_save_extension(int fd)
{
	const int r = store(EXTENSION_NAME, fd);

	if (r < 0)
		bp_log(LOG_WARNING,
		       "the pool's extension will not survive a restart: cannot reach the "
		       "descriptor store: %s",
		       strerror(-r));
}
