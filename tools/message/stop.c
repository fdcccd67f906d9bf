#include "tools/message/stop.h"

#include <signal.h>
#include <sys/wait.h>

#define GRACE_S 1

static const int stop_signals[] = { SIGHUP, SIGINT, SIGTERM, SIGPIPE };

static bp_pool *_Atomic waiting_pool;
static volatile sig_atomic_t caught;
static volatile sig_atomic_t running_child;
static volatile sig_atomic_t is_patient;

void bp_stop_finish(void)
{
	if (!caught)
		return;
	signal(caught, SIG_DFL);
	raise(caught);
}

static void on_alarm(int number)
{
	(void)number;
	bp_stop_finish();
}

static void on_stop(int number, siginfo_t *info, void *context)
{
	const int saved_errno = errno;

	(void)context;
	if (!caught && !is_patient) {
		sigaction(SIGALRM, &(struct sigaction){ .sa_handler = on_alarm }, NULL);
		alarm(GRACE_S);
	}
	if (!caught)
		caught = number;
	/* The terminal sends its SIGINT to the whole process group, so the child has had it. */
	if (running_child > 0 && !(number == SIGINT && info->si_code == SI_KERNEL))
		kill(running_child, number);
	bp_interrupt(waiting_pool);
	errno = saved_errno;
}

static void set_unless_ignored(const struct sigaction *action)
{
	for (size_t i = 0; i < BP_ARRAY_SIZE(stop_signals); i++) {
		struct sigaction before;

		if (sigaction(stop_signals[i], NULL, &before) == 0 && before.sa_handler != SIG_IGN)
			sigaction(stop_signals[i], action, NULL);
	}
}

void bp_stop_catch(bp_pool *pool, bool patient)
{
	waiting_pool = pool;
	is_patient = patient;
	set_unless_ignored(&(struct sigaction){ .sa_sigaction = on_stop,
						.sa_flags = SA_SIGINFO | SA_RESTART });
}

bool bp_stop_requested(void)
{
	return caught != 0;
}

pid_t bp_stop_fork(void)
{
	sigset_t all;
	sigset_t usual;

	/* If it came ignored, the kernel would throw the child's status away. */
	signal(SIGCHLD, SIG_DFL);

	/* Blocked, so that no signal falls between the fork and the note of the child's id. */
	sigfillset(&all);
	sigprocmask(SIG_BLOCK, &all, &usual);

	const pid_t child = fork();
	const int saved_errno = errno;

	if (child == 0)
		set_unless_ignored(&(struct sigaction){ .sa_handler = SIG_DFL });
	if (child > 0 && caught)
		kill(child, caught);
	running_child = child;
	sigprocmask(SIG_SETMASK, &usual, NULL);
	errno = saved_errno;
	return child;
}

int bp_stop_wait(pid_t child)
{
	siginfo_t info;
	int status = W_EXITCODE(EXIT_FAILURE, 0);

	/* Until it is reaped, no other process can get its id, and so none gets its signals. */
	waitid(P_PID, (id_t)child, &info, WEXITED | WNOWAIT);
	running_child = 0;
	waitpid(child, &status, 0);
	return status;
}

void bp_stop_forget_pool(void)
{
	waiting_pool = NULL;
}
