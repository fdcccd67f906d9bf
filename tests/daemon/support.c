#include "tests/daemon/support.h"

#include <fcntl.h>

#include "daemon/runtime/host.h"

#define KEEPSAKE_BYTES 20000

struct launching {
	const struct test_daemon *daemon;
	const struct launch *how;
};

static int become_daemon(void *argument)
{
	const struct launching *launching = argument;
	const struct test_daemon *daemon = launching->daemon;
	const struct launch *how = launching->how;
	const char *const common[] = { "bufpoold", "--socket", daemon->socket,
				       SMALL_POOL, "--policy", test_policy() };
	const char *args[BP_ARRAY_SIZE(common) + BP_ARRAY_SIZE(how->options) + 1] = { NULL };
	char program[PATH_MAX];
	size_t n_fds = 0;

	memcpy(args, common, sizeof(common));
	memcpy(&args[BP_ARRAY_SIZE(common)], how->options, sizeof(how->options));

	while (n_fds < LAUNCH_FDS_MAX && how->fds[n_fds])
		n_fds++;
	launch_prepare(daemon, how->fds, n_fds);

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
	test_true(test_await_stop(daemon->pid));
}

void reload(const struct test_daemon *daemon, const char *outcome)
{
	const unsigned n_before = log_count(daemon, outcome);

	test_ok(kill(daemon->pid, SIGHUP));
	test_eventually(log_count(daemon, outcome) > n_before);
}

void need_fds(uint64_t n)
{
	if (bp_host_raise_fd_limit() < n)
		test_skip("the hard limit on open files is too low");
}

void need_root(const struct test_daemon *daemon)
{
	if (geteuid() != 0)
		test_skip("only root can act as other users");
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
