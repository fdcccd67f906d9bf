#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>

#include "tools/cli/cli.h"
#include "tools/run/supervisor.h"

#define EXIT_SIGNAL_BASE 128 /* as shells report a signal */

BP_COMMAND(
	run, .operands = "-- COMMAND [ARGUMENT...]", .summary = "run a command with a private pool",
	.details = "COMMAND finds the pool through $BUFPOOL_SOCKET. Signals are passed on to it,\n"
		   "its status is returned, and the pool ends with it.\n");

static _Noreturn void become_command(char **command, const char *socket_path, pid_t parent,
				     const sigset_t *mask)
{
	/* The one signal that cannot be passed on. */
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	if (getppid() != parent)
		_exit(EXIT_FAILURE);
	sigprocmask(SIG_SETMASK, mask, NULL);
	if (bp_cli_export_socket(socket_path) == 0)
		execvp(command[0], command);
	_exit(bp_cli_fail_to_run(command[0], errno));
}

static int await_command(pid_t pid, const sigset_t *signals)
{
	int status = 0;

	while (waitpid(pid, &status, WNOHANG) == 0) {
		siginfo_t info;
		const int number = sigwaitinfo(signals, &info);

		/* A terminal sends its keys' signals to the command too. */
		if (number > 0 && number != SIGCHLD &&
		    !(info.si_code == SI_KERNEL && (number == SIGINT || number == SIGQUIT)))
			kill(pid, number);
	}
	return WIFSIGNALED(status) ? EXIT_SIGNAL_BASE + WTERMSIG(status) : WEXITSTATUS(status);
}

static int run_command(char **command, const char *socket_path)
{
	static const int awaited[] = { SIGHUP,	SIGINT,	 SIGQUIT, SIGTERM,
				       SIGUSR1, SIGUSR2, SIGALRM, SIGCHLD };
	const pid_t parent = getpid();
	sigset_t signals;
	sigset_t old_mask;

	sigemptyset(&signals);
	for (size_t i = 0; i < BP_ARRAY_SIZE(awaited); i++)
		sigaddset(&signals, awaited[i]);
	sigprocmask(SIG_BLOCK, &signals, &old_mask);

	const pid_t pid = fork();
	if (pid < 0)
		return bp_cli_fail("cannot run %s: %s", command[0], strerror(errno));
	if (pid == 0)
		become_command(command, socket_path, parent, &old_mask);
	return await_command(pid, &signals);
}

/* The daemon reads the configuration again, and has another standard input. */
static bool can_be_read_again(const char *path)
{
	struct stat status;

	return stat(path, &status) < 0 || !(S_ISFIFO(status.st_mode) || S_ISSOCK(status.st_mode) ||
					    strcmp(path, "/dev/stdin") == 0);
}

int bp_cmd_run(int argc, char **argv)
{
	struct bp_config config;
	struct bp_supervisor supervisor;
	const struct bp_config_request request = bp_cli_parse_pool_options(&config, argc, argv);

	if (request.first_operand >= argc)
		return bp_cli_usage_error("expected a command to run");
	if (!can_be_read_again(config.config_file))
		return bp_cli_usage_error(
			"--config must name a file, and not a pipe or standard input: "
			"the daemon reads it too");

	/* If it came to us ignored, no child could be waited for. */
	signal(SIGCHLD, SIG_DFL);
	if (!bp_supervisor_start(&supervisor, &config, request.socket_given, argv + 1,
				 (size_t)request.first_operand - 1))
		return EXIT_FAILURE;

	const int status = run_command(argv + request.first_operand, supervisor.socket_path);
	bp_supervisor_stop(&supervisor);
	return status;
}
