#include "tools/message/program.h"

#include <limits.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#include "tools/cli/blocking.h"

#define USUAL_PATH "/bin:/usr/bin" /* of execvp(), without $PATH */

/* The errno that running the file would give, as far as that can be told beforehand; or 0. */
static int probe(const char *path)
{
	struct stat status;

	if (stat(path, &status) < 0 || eaccess(path, X_OK) < 0)
		return errno;
	return S_ISREG(status.st_mode) ? 0 : EACCES;
}

static int search(const char *name)
{
	const char *folder = getenv("PATH");
	int error = ENOENT;

	for (folder = folder ? folder : USUAL_PATH;; folder++) {
		const int length = (int)strcspn(folder, ":");
		char path[PATH_MAX];

		snprintf(path, sizeof(path), "%.*s%s%s", length, folder, length ? "/" : "", name);

		const int found = probe(path);
		if (found == 0)
			return 0;
		if (found == EACCES && access(path, F_OK) == 0)
			error = EACCES;
		folder += length;
		if (*folder == '\0')
			return error;
	}
}

int bp_program_check(const char *name)
{
	const int error = !name[0] || strchr(name, '/') ? probe(name) : search(name);

	return error ? bp_cli_fail_to_run(name, error) : EXIT_SUCCESS;
}

/*
 * A copy in a file, and not a pipe: if we were killed while feeding a pipe, a process that the
 * command had started would take the first part of the job for all of it. -1 with errno.
 */
static int make_input(const struct bp_body *body)
{
	bp_cleanup(bp_closep) int fd = memfd_create("bufpool-job", MFD_CLOEXEC);

	if (fd < 0)
		return -1;
	for (uint32_t i = 0; i <= body->n_parts; i++)
		if (bp_blocking_write(fd, bp_body_piece(body, i)->data,
				      bp_body_piece(body, i)->size) < 0)
			return -1;
	return lseek(fd, 0, SEEK_SET) < 0 ? -1 : bp_steal_fd(&fd);
}

/* A job that goes back to the queue when we die must not also go on running here. */
static _Noreturn void execute(char **argv, int input, int report, pid_t parent)
{
	if (prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && getppid() == parent &&
	    dup2(input, STDIN_FILENO) >= 0)
		execvp(argv[0], argv);

	const int error = errno;
	_exit(write(report, &error, sizeof(error)) < 0 ? EXIT_FAILURE : BP_EXIT_CANNOT_RUN);
}

int bp_program_run(char **argv, const struct bp_body *body, uint64_t deadline_ns,
		   struct bp_child_end *end)
{
	/* A file-size limit is an error here, and the command gets the signal as we found it. */
	void (*const on_limit)(int) = signal(SIGXFSZ, SIG_IGN);
	bp_cleanup(bp_closep) int input = make_input(body);
	int ends[2];

	signal(SIGXFSZ, on_limit);
	if (input < 0 || pipe2(ends, O_CLOEXEC) < 0)
		return bp_cli_fail("cannot prepare the input of %s: %s", argv[0], strerror(errno));

	/*
	 * The pipe carries the errno of a failed exec, which an exit status could be mistaken for.
	 */
	bp_cleanup(bp_closep) int reports = ends[0];
	bp_cleanup(bp_closep) int report = ends[1];
	const pid_t parent = getpid();
	const pid_t child = bp_stop_fork(deadline_ns);
	int error;

	if (child < 0)
		return bp_cli_fail("cannot start %s: %s", argv[0], strerror(errno));
	if (child == 0)
		execute(argv, input, report, parent);
	bp_closep(&report);

	const bool failed = read(reports, &error, sizeof(error)) == sizeof(error);
	*end = bp_stop_wait(child);
	return failed ? bp_cli_fail_to_run(argv[0], error) : EXIT_SUCCESS;
}
