/* The parts of systemd that the daemon meets, for tests that start it themselves. */
#pragma once

#include "tests/harness/harness.h"

#define LAUNCH_FDS_MAX 3U

/* In a child that is about to run a daemon: appends its output to the log, and sets $LISTEN_FDS. */
void launch_prepare(const struct test_daemon *daemon, const int *fds, size_t n_fds);

/* A Unix socket of this type. It listens, unless it is a SOCK_DGRAM, as $NOTIFY_SOCKET is. */
int bind_to(const char *path, int type);

/* What a daemon has sent to $NOTIFY_SOCKET. */
struct notice {
	char text[256];
	int fd; /* -1 if none came with it */
};

/* False if there is none, which needs MSG_DONTWAIT among the flags. */
bool notice_receive(int notify_fd, int flags, struct notice *notice);
