/* The listening socket's place in the file system. An inherited socket has none of ours. */
#pragma once

#include <sys/stat.h>
#include <sys/un.h>

#include "config/config.h"

struct bp_listener {
	int fd;
	char path[sizeof(((struct sockaddr_un *)0)->sun_path) + 1];
	bool bound; /* by this daemon, as the file `node` */
	struct stat node;
	unsigned n_folders; /* how many of the innermost folders this daemon made */
};

/* Listens on the configured path, unless `inherited_fd` is a socket. Logs why it fails. */
int bp_listener_open(struct bp_listener *listener, const struct bp_config *config,
		     int inherited_fd);

/* Removes what bp_listener_open() made, also after it has failed. */
void bp_listener_remove(struct bp_listener *listener);
