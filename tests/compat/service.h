/* Plays systemd for daemons of either release: it keeps the descriptors that they store. */
#pragma once

#include "tests/harness/harness.h"

#define SERVICE_FDS_MAX 3U

enum service_daemon {
	SERVICE_OLD, /* release 0.1, from $BUFPOOL_OLD */
	SERVICE_NEW,
	SERVICE_MORTAL, /* the new one with kill points, armed by $BUFPOOL_KILL_AT */
};

struct service {
	struct test_daemon *daemon;
	char backing_file[128]; /* empty for a memfd */
	char notify_path[108];
	int notify_fd;
	int stored[SERVICE_FDS_MAX];
	unsigned n_stored;
	enum service_daemon which;
};

/* As a CMocka setup, it leaves the service in *state. It starts nothing. */
int service_setup(void **state);
int service_teardown(void **state);

/* Waits until the daemon is ready; false if it ended first. */
bool service_start(struct service *service, enum service_daemon which);
void service_kill(struct service *service);

/* Closes all but the first `n_kept` of the stored descriptors. */
void service_forget(struct service *service, unsigned n_kept);
