/*
 * bufpool-supervisor SOCKET DAEMON [OPTION...]: the service manager of a private pool.
 *
 * It runs the daemon, and replaces it whenever it ends while the pool still has clients: after a
 * kill, and after a signal that was meant for the whole job. Like systemd, it keeps the listening
 * socket and the region open in between, so the next daemon adopts both and clients only wait.
 * When the last client has gone it removes the socket and its folder. _daemon.py starts it, with
 *
 *   descriptor 0   the socket at SOCKET, bound but not yet listening
 *   descriptor 1   a socket on which the first client sends the region, once it has connected
 */
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include <bufpool.h>

enum {
	LISTENER_FD,
	FIRST_CLIENT_FD
};

/* Where the daemon finds them; see sd_listen_fds(3). */
enum {
	PASSED_LISTENER_FD = 3,
	PASSED_REGION_FD
};

/* The pause before a restart doubles while daemons are short-lived, up to 1.28 s. */
#define PAUSE_US 5000U
#define DOUBLINGS_MAX 8U
#define SHORT_LIFE_SECONDS 5

/* What terminals, service managers and batch schedulers send to every process of a job. */
static void ignore_job_signals(void)
{
	static const int ignored[] = { SIGHUP,	SIGINT,	 SIGQUIT, SIGTERM, SIGUSR1,
				       SIGUSR2, SIGALRM, SIGPIPE, SIGXCPU };

	for (size_t i = 0; i < sizeof(ignored) / sizeof(*ignored); i++)
		(void)signal(ignored[i], SIG_IGN);

	/* If the program ignores this one, waitpid() would give no status. */
	(void)signal(SIGCHLD, SIG_DFL);
}

/* Returns only if it fails. */
static void exec_daemon(char *command[], int region_fd)
{
	char pid[16];

	(void)snprintf(pid, sizeof(pid), "%d", getpid());

	/* SO_PEERCRED names the last process that called listen(), which should be the daemon. */
	if ((region_fd >= 0 && dup2(region_fd, PASSED_REGION_FD) < 0) ||
	    dup2(LISTENER_FD, PASSED_LISTENER_FD) < 0 || listen(LISTENER_FD, SOMAXCONN) < 0 ||
	    setenv("LISTEN_PID", pid, true) < 0 ||
	    setenv("LISTEN_FDS", region_fd >= 0 ? "2" : "1", true) < 0)
		return;
	close(LISTENER_FD);
	close(FIRST_CLIENT_FD);
	execv(command[0], command);
}

/*
 * A daemon that starts with no client waits 10 s for its first. After SIGTERM to a whole job, the
 * last client often ends while the next daemon starts, and that wait would keep the job from
 * ending. So a child process is that first client, for a moment. Returns its id, or -1.
 */
static pid_t start_visitor(int socket_file_fd)
{
	const pid_t pid = fork();
	char path[32];
	bp_pool *pool;

	if (pid != 0)
		return pid;
	(void)snprintf(path, sizeof(path), "/proc/self/fd/%d", socket_file_fd);
	if (bp_connect(path, &pool) == 0)
		bp_close(pool);
	_exit(EXIT_SUCCESS);
}

/* Runs one daemon to its end. False if it could not run, or has reported an error. */
static bool run_daemon(char *command[], int region_fd, int socket_file_fd)
{
	const pid_t pid = fork();
	int status = 0;

	if (pid == 0)
		exec_daemon(command, region_fd);
	if (pid <= 0)
		(void)fprintf(stderr, "cannot run %s: %s\n", command[0], strerror(errno));
	if (pid == 0)
		_exit(EXIT_FAILURE);
	if (pid < 0)
		return false;

	pid_t visitor = region_fd >= 0 ? start_visitor(socket_file_fd) : -1, ended;
	while ((ended = wait(&status)) > 0 && ended != pid)
		visitor = -1;
	if (visitor > 0 && kill(visitor, SIGKILL) == 0)
		waitpid(visitor, NULL, 0);
	return WIFSIGNALED(status) || WEXITSTATUS(status) == EXIT_SUCCESS;
}

/* The region's descriptor, or -1 if no client has sent it. */
static int receive_region(void)
{
	union {
		struct cmsghdr header;
		char bytes[CMSG_SPACE(sizeof(int))];
	} control;
	struct msghdr message = {
		.msg_iov = &(struct iovec){ &(char){ 0 }, 1 },
		.msg_iovlen = 1,
		.msg_control = &control,
		.msg_controllen = sizeof(control),
	};
	int fd = -1;

	if (recvmsg(FIRST_CLIENT_FD, &message, MSG_DONTWAIT) == 1 && CMSG_FIRSTHDR(&message))
		memcpy(&fd, CMSG_DATA(&control.header), sizeof(fd));
	return fd;
}

/* Each client's lease is a lock on a byte of the region, and without a daemon there is no other. */
static bool has_clients(int region_fd)
{
	struct flock everything = { .l_type = F_WRLCK, .l_whence = SEEK_SET };

	return fcntl(region_fd, F_OFD_GETLK, &everything) == 0 && everything.l_type != F_UNLCK;
}

static time_t now_seconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec;
}

static void supervise(const char *socket_path, char *command[])
{
	/* The path may be removed while the pool lives. */
	const int socket_file_fd = open(socket_path, O_PATH | O_CLOEXEC);
	unsigned n_doublings = 0;

	run_daemon(command, -1, socket_file_fd);

	const int region_fd = receive_region();
	while (has_clients(region_fd)) {
		usleep(PAUSE_US << n_doublings);

		const time_t start = now_seconds();
		const bool served = run_daemon(command, region_fd, socket_file_fd);
		if (now_seconds() - start >= SHORT_LIFE_SECONDS)
			n_doublings = 0;
		else if (n_doublings < DOUBLINGS_MAX)
			n_doublings++;
		else if (!served)
			return; /* the socket closes, and clients get an error in place of a wait */
	}
}

int main(int argc, char *argv[])
{
	if (argc < 3) {
		(void)fputs("The Python package bufpool runs this for its private pool.\n", stderr);
		return EXIT_FAILURE;
	}
	ignore_job_signals();

	/* The first process leaves at once, so that the program's os.wait() finds no child. */
	const pid_t pid = listen(LISTENER_FD, SOMAXCONN) < 0 ? -1 : fork();
	if (pid > 0)
		return EXIT_SUCCESS;
	if (pid < 0)
		perror("cannot start the supervisor");
	else
		supervise(argv[1], argv + 2);

	unlink(argv[1]);
	rmdir(dirname(argv[1]));
	return pid < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
