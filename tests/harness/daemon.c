/* A daemon on a private socket, and the command-line tool pointed at it. */
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>

#include "tests/harness/internal.h"

/* For a run outside `make check`, which sets $BUFPOOL_BUILDDIR. */
#ifndef TEST_BUILDDIR
#define TEST_BUILDDIR "build"
#endif

#define ARGS_MAX BP_ARRAY_SIZE(((struct test_daemon *)NULL)->args)

static void add_arg(char **args, const char *arg)
{
	size_t n = 0;

	while (args[n])
		n++;
	if (n + 1 == ARGS_MAX)
		test_fail("more than %zu arguments", n);
	args[n] = strdup(arg);
	if (!args[n])
		test_fail("out of memory");
}

void test_built_path(char path[static PATH_MAX], const char *name)
{
	const char *folder = getenv("BUFPOOL_BUILDDIR");

	(void)snprintf(path, PATH_MAX, "%s/%s", folder ? folder : TEST_BUILDDIR, name);
}

static void add_built_program(char **args, const char *name)
{
	char path[PATH_MAX];

	test_built_path(path, name);
	add_arg(args, path);
}

static void clear_args(char **args)
{
	for (size_t i = 0; args[i]; i++) {
		free(args[i]);
		args[i] = NULL;
	}
}

/* Whether the log is free of sanitizer reports. If it is not, or on request, it is shown. */
static bool review_log(const struct test_daemon *daemon, bool show)
{
	bp_cleanup(bp_closep) int fd = open(daemon->log, O_RDONLY | O_CLOEXEC);

	if (fd < 0)
		return true;

	const bool clean = !test_output_has_report(fd, 0);

	if (show || !clean)
		test_output_show(fd, 0);
	return clean;
}

int test_daemon_setup(void **state)
{
	struct test_daemon *daemon = calloc(1, sizeof(*daemon));

	if (!daemon)
		return -1;
	*state = daemon;
	test_restart_alarm();
	test_folder_make(daemon->dir, sizeof(daemon->dir));
	(void)snprintf(daemon->socket, sizeof(daemon->socket), "%s/socket", daemon->dir);
	(void)snprintf(daemon->log, sizeof(daemon->log), "%s/daemon.log", daemon->dir);
	return 0;
}

static int signal_and_reap(struct test_daemon *daemon, int signal)
{
	const pid_t pid = daemon->pid;

	if (!test_owns(pid))
		test_fail("the daemon is not running");
	daemon->pid = 0;
	if (!test_has_ended(pid)) {
		/*
		 * In this order: a later SIGCONT could undo the stop that LeakSanitizer waits for.
		 */
		if (signal != SIGKILL)
			kill(pid, SIGCONT);
		kill(pid, signal);
	}
	return test_wait(pid);
}

/* SIGKILL is how tests end a daemon on purpose; any other abnormal end is a fault. */
static bool ends_well(struct test_daemon *daemon)
{
	if (!test_owns(daemon->pid))
		return true;

	const int status = signal_and_reap(daemon, SIGTERM);

	if (status == 0 || (WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL))
		return true;
	(void)fprintf(stderr, "the daemon ended with wait status %#x\n", (unsigned)status);
	return false;
}

int test_daemon_teardown(void **state)
{
	struct test_daemon *daemon = *state;
	const bool children_clean = test_end_children(daemon->pid);
	const bool ended_well = ends_well(daemon);
	const bool log_clean = review_log(daemon, !ended_well || getenv("BUFPOOL_TEST_VERBOSE"));

	test_folder_remove(daemon->dir);
	clear_args(daemon->args);
	free(daemon);
	*state = NULL;
	return children_clean && ended_well && log_clean ? 0 : -1;
}

/* Has the daemon hang up on a connection that says nothing, which takes no client's slot. */
static bool answers(const struct test_daemon *daemon)
{
	bp_cleanup(bp_closep) int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	char byte;

	memcpy(address.sun_path, daemon->socket, sizeof(daemon->socket));
	return fd >= 0 && connect(fd, (const struct sockaddr *)&address, sizeof(address)) == 0 &&
	       shutdown(fd, SHUT_WR) == 0 && read(fd, &byte, 1) >= 0;
}

void test_daemon_restart(struct test_daemon *daemon)
{
	if (test_owns(daemon->pid))
		test_fail("the daemon is already running");

	int log = open(daemon->log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);

	if (log < 0)
		test_fail("cannot open %s: %s", daemon->log, strerror(errno));
	daemon->pid = test_spawn(daemon->args, daemon->socket, log);
	bp_closep(&log);

	for (unsigned tries = 0; !answers(daemon); tries++) {
		if (test_has_ended(daemon->pid)) {
			review_log(daemon, true);
			test_fail("the daemon ended at its start, with wait status %#x",
				  (unsigned)signal_and_reap(daemon, SIGKILL));
		}
		test_pause(tries, "the daemon answers");
	}
}

void test_daemon_start(struct test_daemon *daemon, ...)
{
	const char *policy = getenv("BUFPOOL_TEST_POLICY");
	va_list options;

	clear_args(daemon->args);
	if (daemon->program)
		add_arg(daemon->args, daemon->program);
	else
		add_built_program(daemon->args, "daemon/bufpoold");
	add_arg(daemon->args, "--socket");
	add_arg(daemon->args, daemon->socket);

	va_start(options, daemon);
	for (const char *option; (option = va_arg(options, const char *));) {
		add_arg(daemon->args, option);
		if (strncmp(option, "--policy", strlen("--policy")) == 0)
			policy = NULL;
	}
	va_end(options);

	if (policy && policy[0]) {
		add_arg(daemon->args, "--policy");
		add_arg(daemon->args, policy);
	}
	test_daemon_restart(daemon);
}

int test_daemon_stop(struct test_daemon *daemon, int signal)
{
	const int status = signal_and_reap(daemon, signal);

	if (!review_log(daemon, false))
		test_fail("a sanitizer reported an error in the daemon");
	return status;
}

int test_tool(const struct test_daemon *daemon, char *output, size_t output_size, ...)
{
	int fd = memfd_create("tool-output", MFD_CLOEXEC);
	char *args[ARGS_MAX] = { 0 };
	va_list words;

	if (fd < 0)
		test_fail("cannot make a file for the tool's output: %s", strerror(errno));
	add_built_program(args, "tools/bufpool");
	va_start(words, output_size);
	for (const char *word; (word = va_arg(words, const char *));)
		add_arg(args, word);
	va_end(words);

	const pid_t pid = test_spawn(args, daemon->socket, fd);

	clear_args(args);

	const int status = test_wait(pid);
	const bool crashed = !WIFEXITED(status) || test_output_has_report(fd, 0);

	if (crashed)
		test_output_show(fd, 0);
	if (output_size > 0) {
		const ssize_t n = pread(fd, output, output_size - 1, 0);

		output[BP_MAX(n, 0)] = '\0';
	}
	bp_closep(&fd);
	if (crashed)
		test_fail("the tool crashed, with wait status %#x", (unsigned)status);
	return WEXITSTATUS(status);
}

uint64_t test_metric(const struct test_daemon *daemon, const char *series)
{
	static char output[1 << 16];
	char start[256];

	snprintf(start, sizeof(start), "\nbufpool_%s%spool=\"", series,
		 strchr(series, '{') ? "," : "{");
	if (test_tool(daemon, output, sizeof(output), "stat", "--prometheus", NULL) != 0)
		test_fail("stat failed: %s", output);

	const char *line = strstr(output, start);
	const char *value = line ? strstr(line + strlen(start), "\"} ") : NULL;
	if (!value)
		test_fail("no '%s' in:\n%s", series, output);
	return strtoull(value + strlen("\"} "), NULL, 10);
}

void test_check(const struct test_daemon *daemon)
{
	char output[4096];
	const int status = test_tool(daemon, output, sizeof(output), "check", NULL);

	if (status != 0) {
		(void)fputs(output, stderr);
		test_fail("bufpool check exited with %d", status);
	}
}
