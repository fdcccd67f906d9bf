#include "daemon/socket/listener.h"

#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>

#include "daemon/runtime/log.h"
#include "daemon/runtime/loop.h"
#include "proto/wire.h"

#define SOCKET_TYPE (SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC)

struct address {
	struct sockaddr_un un;
	socklen_t length;
};

/* Anyone may pass through the folders: the socket's own mode decides who connects. */
static int make_folders(struct bp_listener *listener)
{
	char path[sizeof(listener->path)];
	int r = 0;

	memcpy(path, listener->path, sizeof(path));
	const mode_t old_mask = umask(0);
	for (char *end = strchr(path + 1, '/'); end && r == 0; end = strchr(end + 1, '/')) {
		*end = '\0';
		if (mkdir(path, 0755) == 0)
			listener->n_folders++;
		else if (errno != EEXIST)
			r = bp_log_errno(
				bp_errno(),
				"cannot make the socket's folder %s (--socket names another place)",
				BP_TEXT(path));
		*end = '/';
	}
	umask(old_mask);
	return r;
}

/*
 * Between bind() and listen() a socket looks stale, so daemons that start together take turns.
 * Any user who can read the folder can hold this lock too; hence the start goes on without it.
 */
static int lock_folder(const struct bp_listener *listener)
{
	char path[sizeof(listener->path)];
	unsigned n_tries = 0;

	memcpy(path, listener->path, sizeof(path));
	const int fd = open(dirname(path), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	while (fd >= 0 && flock(fd, LOCK_EX | LOCK_NB) < 0 && errno == EWOULDBLOCK)
		if (!bp_await_predecessor(&n_tries))
			break;
	return fd;
}

/* 0 once nothing is at the path, -EADDRINUSE while something listens there. */
static int remove_stale(const struct address *address)
{
	const char *path = address->un.sun_path;
	struct stat status;

	if (lstat(path, &status) < 0)
		return errno == ENOENT ? 0 : bp_errno();
	if (!S_ISSOCK(status.st_mode))
		return -ENOTSOCK;

	bp_cleanup(bp_closep) int fd = socket(AF_UNIX, SOCKET_TYPE, 0);
	if (fd < 0)
		return bp_errno();
	if (connect(fd, &address->un, address->length) == 0 || errno == EAGAIN ||
	    errno == EPROTOTYPE)
		return -EADDRINUSE;
	if (errno == ECONNREFUSED && unlink(path) == 0)
		return 0;
	return errno == ENOENT ? 0 : bp_errno();
}

/* No one can connect before listen(), and by then the mode and the group are final. */
static int take_path(struct bp_listener *listener, const struct bp_config *config,
		     const struct address *address)
{
	bp_cleanup(bp_closep) __attribute__((unused)) int folder_fd = lock_folder(listener);

	int r = remove_stale(address);
	if (r < 0)
		return r;

	const mode_t old_mask = umask(~config->socket_mode & 0777);
	r = bind(listener->fd, &address->un, address->length);
	umask(old_mask);
	if (r < 0 || lstat(listener->path, &listener->node) < 0)
		return bp_errno();
	listener->bound = true;

	if (config->socket_group != (gid_t)-1 &&
	    lchown(listener->path, (uid_t)-1, config->socket_group) < 0)
		return bp_errno();
	return listen(listener->fd, SOMAXCONN) < 0 ? bp_errno() : 0;
}

static int explain(const struct bp_listener *listener, const struct bp_config *config, int error)
{
	const char *name = BP_TEXT(listener->path);

	if (error == -EADDRINUSE)
		return bp_log_refusal(error, "the socket %s is in use by another daemon", name);
	if (error == -ENOTSOCK)
		return bp_log_refusal(error, "%s is not a socket; it was left untouched", name);
	if (listener->bound && config->socket_group != (gid_t)-1)
		return bp_log_errno(error, "cannot give %s to group %u", name,
				    config->socket_group);
	return bp_log_errno(error, "cannot listen on %s", name);
}

static void name_inherited(struct bp_listener *listener)
{
	struct address address = { .length = sizeof(address.un) };

	getsockname(listener->fd, &address.un, &address.length);
	if (!address.un.sun_path[0])
		address.un.sun_path[0] = '@';
	memcpy(listener->path, address.un.sun_path, sizeof(address.un.sun_path));
}

int bp_listener_open(struct bp_listener *listener, const struct bp_config *config, int inherited_fd)
{
	struct address address;
	unsigned n_tries = 0;

	*listener = (struct bp_listener){ .fd = inherited_fd };
	if (inherited_fd >= 0) {
		name_inherited(listener);
		return 0;
	}

	int r = bp_wire_address(config->socket_path, &address.un, &address.length);
	if (r < 0)
		return bp_log_errno(r, "cannot listen on %s", BP_TEXT(config->socket_path));
	memcpy(listener->path, address.un.sun_path, sizeof(address.un.sun_path));

	listener->fd = socket(AF_UNIX, SOCKET_TYPE, 0);
	if (listener->fd < 0)
		return bp_log_errno(bp_errno(), "cannot make a socket");
	do {
		/* Each time, since a daemon that is stopping removes the folders that it made. */
		r = make_folders(listener);
		if (r < 0)
			return r;
		r = take_path(listener, config, &address);
	} while ((r == -EADDRINUSE || r == -ENOENT) && bp_await_predecessor(&n_tries));
	return r < 0 ? explain(listener, config, r) : 0;
}

void bp_listener_remove(struct bp_listener *listener)
{
	struct stat now;

	/* Someone may have removed our socket and started another daemon on its path. */
	if (listener->bound && lstat(listener->path, &now) == 0 &&
	    now.st_dev == listener->node.st_dev && now.st_ino == listener->node.st_ino)
		unlink(listener->path);
	listener->bound = false;

	for (char *path = listener->path; listener->n_folders > 0; listener->n_folders--) {
		path = dirname(path);
		rmdir(path);
	}
}
