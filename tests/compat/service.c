#include "tests/compat/service.h"

#include <limits.h>
#include <poll.h>
#include <stdalign.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>

#include "proto/wire.h"
#include "util/util.h"

#define FIRST_INHERITED_FD 3
#define FIRST_SPARE_FD 100

int service_setup(void **state)
{
	struct service *service = calloc(1, sizeof(*service));
	struct sockaddr_un address;
	socklen_t length;
	void *daemon = NULL;

	if (!service || test_daemon_setup(&daemon) < 0) {
		free(service);
		return -1;
	}
	*state = service;
	service->daemon = daemon;
	(void)snprintf(service->notify_path, sizeof(service->notify_path), "%s/notify",
		       service->daemon->dir);
	service->notify_fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	test_ok(bp_wire_address(service->notify_path, &address, &length));
	return bind(service->notify_fd, (const struct sockaddr *)&address, length);
}

int service_teardown(void **state)
{
	struct service *service = *state;
	void *daemon = service->daemon;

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

static void set_number(const char *variable, long number)
{
	char text[24];

	(void)snprintf(text, sizeof(text), "%ld", number);
	setenv(variable, text, 1);
}

static int become_daemon(void *argument)
{
	static const char *const paths[] = { [SERVICE_OLD] = "build/daemon/bufpoold",
					     [SERVICE_NEW] = "daemon/bufpoold",
					     [SERVICE_MORTAL] = "tests/crash/mortal-bufpoold" };
	const struct service *service = argument;
	const char *folder =
		getenv(service->which == SERVICE_OLD ? "BUFPOOL_OLD" : "BUFPOOL_BUILDDIR");
	const int log = open(service->daemon->log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
	char program[PATH_MAX];

	test_require(folder && log >= 0 && dup2(log, STDERR_FILENO) >= 0);
	for (unsigned i = 0; i < service->n_stored; i++)
		test_require(dup2(service->stored[i], FIRST_INHERITED_FD + (int)i) >= 0);
	if (service->n_stored > 0) {
		set_number("LISTEN_PID", getpid());
		set_number("LISTEN_FDS", service->n_stored);
	}
	setenv("NOTIFY_SOCKET", service->notify_path, 1);

	(void)snprintf(program, sizeof(program), "%s/%s", folder, paths[service->which]);
	execl(program, program, "--socket", service->daemon->socket, "--size", "8M", "--max-order",
	      "7", "--arenas", "2", service->backing_file[0] ? "--backing-file" : NULL,
	      service->backing_file, NULL);
	perror(program);
	return EXIT_FAILURE;
}

/* Reads the notifications that have come; whether one of them says that the daemon is ready. */
static bool read_notifications(struct service *service)
{
	for (bool ready = false;;) {
		alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
		char text[256] = "";
		struct msghdr message = { .msg_iov = &(struct iovec){ text, sizeof(text) - 1 },
					  .msg_iovlen = 1,
					  .msg_control = control,
					  .msg_controllen = sizeof(control) };
		int fd;

		if (recvmsg(service->notify_fd, &message, MSG_CMSG_CLOEXEC) < 0)
			return ready;
		ready |= strstr(text, "READY=1") != NULL;
		if (message.msg_controllen == 0)
			continue;

		/* Out of the way of the numbers that it is passed on under. */
		memcpy(&fd, CMSG_DATA((struct cmsghdr *)control), sizeof(fd));
		test_true(service->n_stored < SERVICE_FDS_MAX);
		service->stored[service->n_stored++] = fcntl(fd, F_DUPFD_CLOEXEC, FIRST_SPARE_FD);
		close(fd);
	}
}

bool service_start(struct service *service, enum service_daemon which)
{
	service->which = which;
	service->daemon->pid = test_fork(become_daemon, service);

	for (;;) {
		siginfo_t ended = { 0 };

		test_ok(waitid(P_PID, (id_t)service->daemon->pid, &ended,
			       WEXITED | WNOWAIT | WNOHANG));
		if (read_notifications(service))
			return true;
		if (ended.si_pid) {
			test_wait(ended.si_pid);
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

int service_exec(void *argv)
{
	execv(((char **)argv)[0], argv);
	perror(((char **)argv)[0]);
	return EXIT_FAILURE;
}

void service_check_with_old(const struct service *service)
{
	char tool[PATH_MAX];

	(void)snprintf(tool, sizeof(tool), "%s/build/tools/bufpool", getenv("BUFPOOL_OLD"));
	test_join(test_fork(service_exec, (const char *[]){ tool, "check", "--socket",
							    service->daemon->socket, NULL }));
}
