/*
 * Child processes, and the ways in which a test ends.
 *
 * Every child asks the kernel for SIGKILL at its parent's death, which covers a crash of the test.
 * They are also listed, so that a teardown, an exit, a signal or the alarm can end them in order.
 * Forked children share one file as their standard error, which is searched for sanitizer reports.
 */
#include <fcntl.h>
#include <grp.h>
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "tests/harness/internal.h"

enum {
	CHILDREN_MAX = 4096,
	DEFAULT_TIMEOUT_S = 120,
	CLEAN_UP_TIMEOUT_S = 10,
	EXIT_NOT_RUN = 127,
};

struct child {
	pid_t pid;
	bool forked; /* by test_fork(), rather than a program */
};

static const int ending_signals[] = { SIGALRM, SIGHUP, SIGINT, SIGTERM };
static const int crash_signals[] = { SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS };

static struct child children[CHILDREN_MAX];
static size_t n_children;
static pid_t program_pid; /* 0 in a child */
static int errors_fd = -1;
static off_t errors_shown;

/* Shows what the children have printed since the last call; false if it holds a report. */
static bool show_child_errors(void)
{
	if (getpid() != program_pid || errors_fd < 0)
		return true;

	const off_t from = errors_shown;

	errors_shown = test_output_show(errors_fd, from);
	return !test_output_has_report(errors_fd, from);
}

static void kill_children(bool programs_too, pid_t spared)
{
	size_t n_kept = 0;

	for (size_t i = 0; i < n_children; i++)
		children[i].forked &= children[i].pid != spared;

	/* The number of a child that a test reaped by itself may be another process's by now. */
	for (size_t i = 0; i < n_children; i++)
		if ((programs_too || children[i].forked) && !test_has_ended(children[i].pid))
			kill(children[i].pid, SIGKILL);
	for (size_t i = 0; i < n_children; i++)
		if (programs_too || children[i].forked)
			(void)TEMP_FAILURE_RETRY(waitpid(children[i].pid, NULL, 0));
		else
			children[n_kept++] = children[i];
	n_children = n_kept;
}

bool test_end_children(pid_t daemon)
{
	kill_children(false, daemon);
	return show_child_errors();
}

static void clean_up(void)
{
	if (getpid() != program_pid)
		return;
	kill_children(true, 0);
	test_folder_remove_all();
	if (!show_child_errors())
		_exit(EXIT_FAILURE);
}

static void end_on_signal(int number)
{
	static const char hung[] = "The test hung: $BUFPOOL_TEST_TIMEOUT ran out.\n";

	if (number == SIGALRM)
		(void)!write(STDERR_FILENO, hung, sizeof(hung) - 1);
	/* Removing folders is not safe in a handler; should it block, a second alarm ends it. */
	(void)signal(SIGALRM, SIG_DFL);
	alarm(CLEAN_UP_TIMEOUT_S);
	clean_up();
	(void)raise(number);
}

void test_restart_alarm(void)
{
	const char *text = getenv("BUFPOOL_TEST_TIMEOUT");

	alarm(text && text[0] ? (unsigned)strtoul(text, NULL, 10) : DEFAULT_TIMEOUT_S);
}

__attribute__((constructor)) static void watch_program(void)
{
	const struct sigaction action = { .sa_handler = end_on_signal,
					  .sa_flags = (int)(SA_RESETHAND | SA_NODEFER) };

	program_pid = getpid();
	/* A service manager that runs the tests must not hear from their daemons. */
	unsetenv("NOTIFY_SOCKET");
	/* Keeps CMocka's lines in order with those of standard error, and out of forked copies. */
	(void)setvbuf(stdout, NULL, _IOLBF, 0);
	for (size_t i = 0; i < BP_ARRAY_SIZE(ending_signals); i++)
		sigaction(ending_signals[i], &action, NULL);
	(void)atexit(clean_up);
	test_restart_alarm();
}

void test_fail(const char *format, ...)
{
	char message[2048];
	va_list args;

	va_start(args, format);
	(void)vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	(void)fprintf(stderr, "%s\n", message);
	if (gettid() == program_pid)
		fail();
	clean_up();
	_exit(EXIT_FAILURE);
}

/* It may also sleep on locks and page faults, but libc's futexes are private ones. */
bool test_sleeps_on_region(pid_t id)
{
	char text[256] = "";
	long number = 0;
	unsigned long word, operation = 1;

	(void)snprintf(text, sizeof(text), "/proc/%d/syscall", id);

	bp_cleanup(bp_closep) int fd = open(text, O_RDONLY | O_CLOEXEC);
	const ssize_t n = fd < 0 ? -1 : read(fd, text, sizeof(text) - 1);
	char *end = text;

	test_true(n > 0);
	text[n] = '\0';
	number = strtol(end, &end, 10);
	word = strtoul(end, &end, 16);
	operation = strtoul(end, &end, 16);
	return number == SYS_futex && word && operation == FUTEX_WAIT;
}

void *test_shared_new(size_t bytes)
{
	void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

	test_true(memory != MAP_FAILED);
	return memory;
}

void test_forbid(uint32_t system_call, int error)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, system_call, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | (uint32_t)error),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};
	const struct sock_fprog program = { BP_ARRAY_SIZE(code), code };

	test_true(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
	test_true(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0);
}

static void die_with(pid_t parent)
{
	prctl(PR_SET_PDEATHSIG, SIGKILL);

	/* A parent in another PID namespace shows as 0. */
	const pid_t present = getppid();

	if (present != parent && present != 0)
		_exit(EXIT_FAILURE);
}

void test_become(uid_t uid, gid_t gid)
{
	const pid_t parent = getppid();

	test_true(setgroups(0, NULL) == 0);
	test_true(setresgid(gid, gid, gid) == 0);
	test_true(setresuid(uid, uid, uid) == 0);
	/* The kernel has just cleared both of these. */
	prctl(PR_SET_DUMPABLE, 1);
	die_with(parent);
}

/* As fork(), for a child that is listed and has none of the test program's handlers. */
static pid_t start_child(bool forked)
{
	const pid_t parent = getpid();

	if (n_children == CHILDREN_MAX)
		test_fail("more than %d children at once", CHILDREN_MAX);
	(void)fflush(NULL);

	const pid_t pid = fork();

	if (pid < 0)
		test_fail("cannot fork: %s", strerror(errno));
	if (pid > 0) {
		children[n_children++] = (struct child){ .pid = pid, .forked = forked };
		return pid;
	}
	program_pid = 0;
	n_children = 0;
	die_with(parent);
	for (size_t i = 0; i < BP_ARRAY_SIZE(ending_signals); i++)
		(void)signal(ending_signals[i], SIG_DFL);
	/* CMocka's handlers would have a crashed child go on with the next test. */
	for (size_t i = 0; i < BP_ARRAY_SIZE(crash_signals); i++)
		(void)signal(crash_signals[i], SIG_DFL);
	return 0;
}

pid_t test_fork(int (*body)(void *argument), void *argument)
{
	const bool from_program = getpid() == program_pid;

	if (from_program && errors_fd < 0) {
		errors_fd = memfd_create("child-errors", MFD_CLOEXEC);
		if (errors_fd < 0 || fcntl(errors_fd, F_SETFL, O_APPEND) < 0)
			test_fail("cannot make a file for children's errors: %s", strerror(errno));
	}

	const pid_t pid = start_child(true);

	if (pid > 0)
		return pid;
	if (from_program) {
		dup2(errors_fd, STDERR_FILENO);
		bp_closep(&errors_fd);
	}
	/* One of CMocka's assertions, used here by mistake, must not go on with the next test. */
	setenv("CMOCKA_TEST_ABORT", "1", 1);

	const int status = body(argument);

	(void)fflush(NULL);
	_exit(status);
}

int test_exec(void *argv)
{
	char *const *words = argv;

	test_true(words[0]);
	execv(words[0], words);
	perror(words[0]);
	return EXIT_NOT_RUN;
}

void test_in_thread(void *(*body)(void *argument), void *argument)
{
	pthread_t thread;

	test_ok(pthread_create(&thread, NULL, body, argument));
	test_ok(pthread_join(thread, NULL));
}

pid_t test_spawn(char *const *argv, const char *socket_path, int output_fd)
{
	const pid_t pid = start_child(false);

	if (pid > 0)
		return pid;

	const int nothing = open("/dev/null", O_RDONLY | O_CLOEXEC);

	if (nothing >= 0)
		dup2(nothing, STDIN_FILENO);
	dup2(output_fd, STDOUT_FILENO);
	dup2(output_fd, STDERR_FILENO);
	setenv("BUFPOOL_SOCKET", socket_path, 1);
	_exit(test_exec((void *)argv));
}

static struct child *find_child(pid_t pid)
{
	for (size_t i = 0; i < n_children; i++)
		if (children[i].pid == pid)
			return &children[i];
	return NULL;
}

bool test_owns(pid_t pid)
{
	return find_child(pid) != NULL;
}

bool test_has_ended(pid_t pid)
{
	siginfo_t info = { 0 };

	return waitid(P_PID, (id_t)pid, &info, WEXITED | WNOHANG | WNOWAIT) < 0 || info.si_pid != 0;
}

bool test_await_stop(pid_t pid)
{
	siginfo_t info = { 0 };

	test_ok(TEMP_FAILURE_RETRY(waitid(P_PID, (id_t)pid, &info, WSTOPPED | WEXITED | WNOWAIT)));
	return info.si_code == CLD_STOPPED;
}

int test_wait(pid_t pid)
{
	struct child *child = find_child(pid);
	int status = 0;
	const bool reaped = pid > 0 && TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) == pid;

	if (child)
		*child = children[--n_children];
	if (!reaped)
		test_fail("process %d is no child that is left to reap", pid);
	if (!show_child_errors())
		test_fail("a sanitizer reported an error in a child");
	return status;
}

void test_join(pid_t pid)
{
	const int status = test_wait(pid);

	if (WIFSIGNALED(status))
		test_fail("child %d was killed: %s", pid, strsignal(WTERMSIG(status)));
	if (WEXITSTATUS(status) != 0)
		test_fail("child %d exited with %d", pid, WEXITSTATUS(status));
}

void test_kill(pid_t pid)
{
	if (pid > 0 && !test_has_ended(pid))
		kill(pid, SIGKILL);
	test_wait(pid);
}
