/* Plays systemd for daemons of either release: it keeps the descriptors that they store. */
#pragma once

#include "tests/harness/launch.h"

enum service_daemon {
	SERVICE_OLD, /* the release in $BUFPOOL_OLD */
	SERVICE_NEW,
	SERVICE_MORTAL, /* the new one with kill points, armed by `setting` */
};

struct service {
	struct test_daemon *daemon;
	char backing_file[128]; /* empty for a memfd */
	const char *decay; /* for the daemon's option */
	char notify_path[108];
	int notify_fd;
	int stored[LAUNCH_FDS_MAX];
	unsigned n_stored;
	enum service_daemon which;
	char *setting; /* VARIABLE=VALUE */
};

/* As a CMocka setup, it leaves the service in *state. It starts nothing. */
int service_setup(void **state);
int service_teardown(void **state);

#define SERVICE_TEST(name) TEST_CASE(name, service_setup, service_teardown, struct service *service)

/* Waits until the daemon is ready; false if it ended first. */
bool service_start(struct service *service, enum service_daemon which);
void service_kill(struct service *service);

/* Closes all but the first `n_kept` of the stored descriptors. */
void service_forget(struct service *service, unsigned n_kept);

/* Makes the daemons keep the region in a file, and not in a memfd. */
void service_use_backing_file(struct service *service);

/* Whether the old release is this one, such as "0.1". */
bool service_old_is(const char *release);

/* Runs the old release's bufpool with these arguments, and returns its exit status. */
#define RUN_OLD_TOOL(service, ...) \
	service_run_old_tool((const char *[]){ NULL, __VA_ARGS__, "--socket", \
					       (service)->daemon->socket, NULL })
/* It fills in `argv[0]`. */
int service_run_old_tool(const char **argv);

/* Asserts that the old release's `bufpool check` passes. */
void service_check_with_old(const struct service *service);

/* Starts "$BUFPOOL_TEST_OLD_PEER SOCKET ARGUMENT...", a program of old/, and returns its id. */
#define START_OLD_PEER(service, ...) \
	test_fork(test_exec, (const char *[]){ getenv("BUFPOOL_TEST_OLD_PEER"), \
					       (service)->daemon->socket, __VA_ARGS__, NULL })
