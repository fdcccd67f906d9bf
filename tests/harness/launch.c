#include "tests/harness/launch.h"

#include <fcntl.h>
#include <stdalign.h>
#include <stdio.h>
#include <string.h>

#include "proto/wire.h"
#include "util/util.h"

#define FIRST_PASSED_FD 3
#define FIRST_SPARE_FD 100

static void set_number(const char *variable, long number)
{
	char text[24];

	(void)snprintf(text, sizeof(text), "%ld", number);
	test_ok(setenv(variable, text, 1));
}

void launch_prepare(const struct test_daemon *daemon, const int *fds, size_t n_fds)
{
	const int log = open(daemon->log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
	int moved[LAUNCH_FDS_MAX];

	test_true(dup2(log, STDOUT_FILENO) >= 0 && dup2(log, STDERR_FILENO) >= 0);
	if (n_fds == 0)
		return;

	/* One of them may have the number that another is to get, so they first move away. */
	test_true(n_fds <= LAUNCH_FDS_MAX);
	for (size_t i = 0; i < n_fds; i++)
		moved[i] = fcntl(fds[i], F_DUPFD_CLOEXEC, FIRST_SPARE_FD);
	for (size_t i = 0; i < n_fds; i++)
		test_true(dup2(moved[i], FIRST_PASSED_FD + (int)i) >= 0);
	set_number("LISTEN_FDS", (long)n_fds);
	set_number("LISTEN_PID", getpid());
}

int bind_to(const char *path, int type)
{
	const int fd = socket(AF_UNIX, type | SOCK_CLOEXEC, 0);
	struct sockaddr_un address;
	socklen_t length;

	test_ok(bp_wire_address(path, &address, &length));
	test_true(fd >= 0 && bind(fd, (const struct sockaddr *)&address, length) == 0);
	test_true(type == SOCK_DGRAM || listen(fd, 16) == 0);
	return fd;
}

bool notice_receive(int notify_fd, int flags, struct notice *notice)
{
	alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
	struct msghdr message = {
		.msg_iov = &(struct iovec){ notice->text, sizeof(notice->text) - 1 },
		.msg_iovlen = 1,
		.msg_control = control,
		.msg_controllen = sizeof(control),
	};

	*notice = (struct notice){ .fd = -1 };
	if (recvmsg(notify_fd, &message, flags | MSG_CMSG_CLOEXEC) <= 0)
		return false;
	if (message.msg_controllen > 0)
		memcpy(&notice->fd, CMSG_DATA((struct cmsghdr *)control), sizeof(int));
	return true;
}
