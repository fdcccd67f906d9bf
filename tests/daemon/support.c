#include "tests/daemon/support.h"

#include <dirent.h>
#include <fcntl.h>

#include "daemon/runtime/host.h"

#define FIRST_PASSED_FD 3
#define SCRATCH_FD 100
#define KEEPSAKE_BYTES 20000

struct launching {
	const struct test_daemon *daemon;
	const struct launch *how;
};

static void pass_fds(const struct launch *how)
{
	int moved[BP_ARRAY_SIZE(how->fds)], n = 0;
	char text[16];

	for (; n < (int)BP_ARRAY_SIZE(moved) && how->fds[n]; n++)
		moved[n] = fcntl(how->fds[n], F_DUPFD_CLOEXEC, SCRATCH_FD);
	for (int i = 0; i < n; i++)
		test_require(dup2(moved[i], FIRST_PASSED_FD + i) >= 0);
	if (n == 0)
		return;
	(void)snprintf(text, sizeof(text), "%d", n);
	setenv("LISTEN_FDS", text, 1);
	(void)snprintf(text, sizeof(text), "%d", getpid());
	setenv("LISTEN_PID", text, 1);
}

static int become_daemon(void *argument)
{
	const struct launching *launching = argument;
	const struct test_daemon *daemon = launching->daemon;
	const struct launch *how = launching->how;
	const char *policy = getenv("BUFPOOL_TEST_POLICY");
	const char *const common[] = {
		"bufpoold", "--socket", daemon->socket,
		SMALL_POOL, "--policy", policy && *policy ? policy : "buddy"
	};
	const char *args[BP_ARRAY_SIZE(common) + BP_ARRAY_SIZE(how->options) + 1] = { NULL };
	char program[PATH_MAX];

	memcpy(args, common, sizeof(common));
	memcpy(&args[BP_ARRAY_SIZE(common)], how->options, sizeof(how->options));

	const int log_fd = open(daemon->log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
	test_require(dup2(log_fd, STDOUT_FILENO) >= 0 && dup2(log_fd, STDERR_FILENO) >= 0);
	pass_fds(how);

	/* Opened first, because another user may have no way to the build's folder. */
	test_built_path(program, "daemon/bufpoold");
	const int program_fd = open(program, O_PATH | O_CLOEXEC);
	if (how->prepare)
		how->prepare(daemon);
	fexecve(program_fd, (char *const *)args, environ);
	perror(program);
	return 127;
}

pid_t launch(const struct test_daemon *daemon, const struct launch *how)
{
	return test_fork(become_daemon, &(struct launching){ daemon, how });
}

void launch_serving(struct test_daemon *daemon, const struct launch *how)
{
	const unsigned n_before = log_count(daemon, "serving a");

	daemon->pid = launch(daemon, how);
	test_eventually(log_count(daemon, "serving a") > n_before);
}

void assert_refused(const struct test_daemon *daemon, const struct launch *how, int status,
		    const char *cause)
{
	const size_t start = strlen(read_file("%s", daemon->log));
	const int ending = test_wait(launch(daemon, how));
	const char *said = read_file("%s", daemon->log) + start;

	if (ending != W_EXITCODE(status, 0) || !strstr(said, cause) ||
	    strchr(said, '\n') != said + strlen(said) - 1)
		test_fail("wanted status %d and one line with '%s', got %#x and: %s", status, cause,
			  (unsigned)ending, said);
}

void pause_daemon(const struct test_daemon *daemon)
{
	test_ok(kill(daemon->pid, SIGSTOP));
	test_ok(waitid(P_PID, (id_t)daemon->pid, &(siginfo_t){ 0 }, WSTOPPED));
}

void reload(const struct test_daemon *daemon, const char *outcome)
{
	const unsigned n_before = log_count(daemon, outcome);

	test_ok(kill(daemon->pid, SIGHUP));
	test_eventually(log_count(daemon, outcome) > n_before);
}

const char *path_in(char out[static PATH_MAX], const struct test_daemon *daemon, const char *name)
{
	(void)snprintf(out, PATH_MAX, "%s/%s", daemon->dir, name);
	return out;
}

void write_file(const char *path, const char *text)
{
	const int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

	test_equal(write(fd, text, strlen(text)), strlen(text));
	close(fd);
}

const char *read_file(const char *format, ...)
{
	static char text[256 * 1024];
	char path[PATH_MAX];
	va_list args;

	va_start(args, format);
	(void)vsnprintf(path, sizeof(path), format, args);
	va_end(args);

	bp_cleanup(bp_closep) int fd = open(path, O_RDONLY | O_CLOEXEC);
	const ssize_t n = fd < 0 ? 0 : read(fd, text, sizeof(text) - 1);
	text[BP_MAX(n, 0)] = '\0';
	return text;
}

unsigned log_count(const struct test_daemon *daemon, const char *text)
{
	unsigned n = 0;

	for (const char *at = read_file("%s", daemon->log); (at = strstr(at, text)); at++)
		n++;
	return n;
}

uint64_t proc_value(pid_t pid, const char *file, const char *key)
{
	const char *at = strstr(read_file("/proc/%d/%s", pid, file), key);

	test_true(at);
	return strtoull(at + strlen(key), NULL, 10);
}

unsigned proc_count(pid_t pid, const char *folder)
{
	char path[64];
	unsigned n = 0;

	(void)snprintf(path, sizeof(path), "/proc/%d/%s", pid, folder);
	DIR *entries = opendir(path);
	test_true(entries);
	for (const struct dirent *entry; (entry = readdir(entries));)
		n += entry->d_name[0] != '.';
	closedir(entries);
	return n;
}

void need_fds(uint64_t n)
{
	if (bp_host_raise_fd_limit() >= n)
		return;
	print_message("skipped: the hard limit on open files is too low\n");
	skip();
}

void need_root(const struct test_daemon *daemon)
{
	if (geteuid() != 0) {
		print_message("skipped: only root can act as other users\n");
		skip();
	}
	test_ok(chmod(daemon->dir, 0777));
}

void put_keepsake(const struct test_daemon *daemon)
{
	bp_pool *pool = test_connect(daemon);
	struct bp_buf buf;

	test_ok(bp_alloc(pool, KEEPSAKE_BYTES, &buf));
	test_fill(buf.data, buf.size, KEEPSAKE_BYTES);
	test_ok(bp_name_put(pool, "keepsake", buf.handle, 0));
	bp_close(pool);
}

void assert_keepsake(const struct test_daemon *daemon)
{
	bp_pool *pool = test_connect(daemon);
	struct bp_buf buf;

	test_ok(bp_name_get(pool, "keepsake", &buf));
	test_equal(buf.size, KEEPSAKE_BYTES);
	test_true(test_verify(buf.data, buf.size, KEEPSAKE_BYTES));
	bp_close(pool);
}
