#include "tests/compat/service.h"

#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "tests/kill/passes.h"
#include "util/util.h"

int service_setup(void **state)
{
	struct service *service = calloc(1, sizeof(*service));
	void *daemon = NULL;

	if (!service || test_daemon_setup(&daemon) < 0) {
		free(service);
		return -1;
	}
	*state = service;
	service->daemon = daemon;
	service->decay = "5s";
	(void)snprintf(service->notify_path, sizeof(service->notify_path), "%s/notify",
		       service->daemon->dir);
	service->notify_fd = bind_to(service->notify_path, SOCK_DGRAM);
	return 0;
}

int service_teardown(void **state)
{
	struct service *service = *state;
	void *daemon = service->daemon;

	passes_show_failure();
	service_forget(service, 0);
	close(service->notify_fd);
	free(service);
	return test_daemon_teardown(&daemon);
}

void service_forget(struct service *service, unsigned n_kept)
{
	while (service->n_stored > n_kept)
		close(service->stored[--service->n_stored]);
}

static int become_daemon(void *argument)
{
	static const char *const paths[] = { [SERVICE_OLD] = "build/daemon/bufpoold",
					     [SERVICE_NEW] = "daemon/bufpoold",
					     [SERVICE_MORTAL] = "tests/kill/mortal-bufpoold" };
	const struct service *service = argument;
	const char *folder =
		getenv(service->which == SERVICE_OLD ? "BUFPOOL_OLD" : "BUFPOOL_BUILDDIR");
	char program[PATH_MAX];

	test_true(folder);
	launch_prepare(service->daemon, service->stored, service->n_stored);
	if (service->which == SERVICE_MORTAL)
		putenv(service->setting);
	setenv("NOTIFY_SOCKET", service->notify_path, 1);

	(void)snprintf(program, sizeof(program), "%s/%s", folder, paths[service->which]);
	execl(program, program, "--socket", service->daemon->socket, "--size", "8M", "--max-order",
	      "7", "--arenas", "2", "--decay", service->decay,
	      service->backing_file[0] ? "--backing-file" : NULL, service->backing_file, NULL);
	perror(program);
	return EXIT_FAILURE;
}

/* Reads the notifications that have come; whether one of them says that the daemon is ready. */
static bool read_notifications(struct service *service)
{
	struct notice notice;
	bool ready = false;

	while (notice_receive(service->notify_fd, MSG_DONTWAIT, &notice)) {
		ready |= strstr(notice.text, "READY=1") != NULL;
		if (notice.fd < 0)
			continue;
		test_true(service->n_stored < LAUNCH_FDS_MAX);
		service->stored[service->n_stored++] = notice.fd;
	}
	return ready;
}

bool service_start(struct service *service, enum service_daemon which)
{
	service->which = which;
	service->daemon->pid = test_fork(become_daemon, service);

	for (;;) {
		const bool ended = test_has_ended(service->daemon->pid);

		if (read_notifications(service))
			return true;
		if (ended) {
			test_wait(service->daemon->pid);
			service->daemon->pid = 0;
			return false;
		}
		poll(&(struct pollfd){ service->notify_fd, POLLIN, 0 }, 1, 2);
	}
}

void service_kill(struct service *service)
{
	test_kill(service->daemon->pid);
	service->daemon->pid = 0;
	read_notifications(service);
}

void service_use_backing_file(struct service *service)
{
	(void)snprintf(service->backing_file, sizeof(service->backing_file), "%s/region",
		       service->daemon->dir);
}

bool service_old_is(const char *release)
{
	const char *old = getenv("BUFPOOL_OLD_RELEASE");

	test_true(old);
	return strcmp(old, release) == 0;
}

int service_run_old_tool(const char **argv)
{
	static char tool[PATH_MAX];

	(void)snprintf(tool, sizeof(tool), "%s/build/tools/bufpool", getenv("BUFPOOL_OLD"));
	argv[0] = tool;

	const int status = test_wait(test_fork(test_exec, argv));
	test_true(WIFEXITED(status));
	return WEXITSTATUS(status);
}

void service_check_with_old(const struct service *service)
{
	test_ok(RUN_OLD_TOOL(service, "check"));
}
