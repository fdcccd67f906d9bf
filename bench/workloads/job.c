#include "bench/workloads/job.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "bench/workloads/subject.h"

static struct bench_job *running;

static bp_printf(2, 0) void note_failure_list(struct bench_job *job, const char *format,
					      va_list arguments)
{
	if (!atomic_flag_test_and_set(&job->failed))
		(void)vsnprintf(job->result.error, sizeof(job->result.error), format, arguments);
}

static bp_printf(2, 3) void note_failure(struct bench_job *job, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	note_failure_list(job, format, arguments);
	va_end(arguments);
}

void bench_fail(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	note_failure_list(running, format, arguments);
	va_end(arguments);
	_exit(EXIT_FAILURE);
}

void bench_report(struct bench_job *job, const char *name, double value)
{
	struct bench_result *result = &job->result;

	if (result->n_figures == BENCH_FIGURES_MAX)
		bench_fail("too many figures");
	result->figures[result->n_figures].name = name;
	result->figures[result->n_figures++].value = value;
}

void *bench_array(size_t n, size_t item_bytes)
{
	void *array = calloc(BP_MAX(n, 1), item_bytes);

	if (!array)
		bench_fail("out of memory");
	return array;
}

void bench_barrier(struct bench_job *job)
{
	const unsigned n = job->n_processes;
	const unsigned all = (atomic_fetch_add(&job->n_arrivals, 1) / n + 1) * n;

	while (atomic_load(&job->n_arrivals) < all)
		usleep(200);
}

double bench_largest(struct bench_job *job, unsigned role, double value)
{
	job->by_role[role] = value;
	bench_barrier(job);
	for (unsigned i = 0; i < job->n_processes; i++)
		value = BP_MAX(value, job->by_role[i]);
	return value;
}

pid_t bench_fork(void)
{
	const pid_t parent = getpid();
	const pid_t pid = fork();

	if (pid == 0 && (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0 || getppid() != parent))
		_exit(EXIT_FAILURE);
	return pid;
}

static void pin(unsigned role, unsigned n_processes)
{
	cpu_set_t cpus;

	if (n_processes < 2 || sched_getaffinity(0, sizeof(cpus), &cpus) < 0 ||
	    (unsigned)CPU_COUNT(&cpus) < n_processes)
		return;

	unsigned rank = 0;
	for (size_t cpu = 0; cpu < CPU_SETSIZE; cpu++)
		if (CPU_ISSET(cpu, &cpus) && rank++ != role)
			CPU_CLR(cpu, &cpus);
	if (sched_setaffinity(0, sizeof(cpus), &cpus) < 0)
		bench_fail("cannot choose a CPU: %s", strerror(errno));
}

/* Reaps the children that have ended, and says whether any is left. */
static bool reap(struct bench_job *job, pid_t *children, bool *failed)
{
	bool left = false;

	for (unsigned role = 0; role < job->n_processes; role++) {
		int status = 0;

		if (children[role] > 0 && waitpid(children[role], &status, WNOHANG) != 0)
			children[role] = 0;
		if (WIFSIGNALED(status))
			note_failure(job, "a process was ended: %s", strsignal(WTERMSIG(status)));
		else if (status != 0)
			note_failure(job, "a process exited with status %d", WEXITSTATUS(status));
		*failed |= status != 0;
		left |= children[role] > 0;
	}
	return left;
}

/* `awaited` is blocked. A signal of it that asks us to stop is left pending. */
static bool run_children(struct bench_job *job, const struct bench_workload *workload,
			 const sigset_t *awaited, const sigset_t *usual)
{
	pid_t children[BENCH_PROCESSES_MAX] = { 0 };
	bool failed = false;
	int stop = 0;

	for (unsigned role = 0; role < job->n_processes && !failed; role++) {
		children[role] = bench_fork();
		if (children[role] == 0) {
			sigprocmask(SIG_SETMASK, usual, NULL);
			pin(role, job->n_processes);
			workload->run(job, role);
			exit(EXIT_SUCCESS);
		}
		failed = children[role] < 0;
		if (failed)
			note_failure(job, "cannot start a process: %s", strerror(errno));
	}
	while (reap(job, children, &failed)) {
		for (unsigned role = 0; role < job->n_processes && (failed || stop); role++)
			if (children[role] > 0)
				kill(children[role], SIGKILL);

		const int number = sigwaitinfo(awaited, NULL);
		if (number > 0 && number != SIGCHLD)
			stop = number;
	}
	if (stop)
		(void)raise(stop);
	return !failed;
}

bool bench_measure(const struct bench_workload *workload, const struct bench_params *params,
		   struct bench_result *result)
{
	struct bench_job *job =
		mmap(NULL, sizeof(*job), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	sigset_t awaited;
	sigset_t usual;

	if (job == MAP_FAILED) {
		*result = (struct bench_result){ .error = "out of memory" };
		return false;
	}
	job->params = *params;
	job->id = getpid();
	job->n_processes = workload->n_processes;
	running = job;

	(void)fflush(NULL);
	(void)signal(SIGCHLD, SIG_DFL); /* if it came ignored, no child's end would be signalled */
	sigemptyset(&awaited);
	sigaddset(&awaited, SIGCHLD);
	sigaddset(&awaited, SIGINT);
	sigaddset(&awaited, SIGTERM);
	sigprocmask(SIG_BLOCK, &awaited, &usual);

	const char *fault = subject_prepare(job);
	if (fault)
		note_failure(job, "%s", fault);
	const bool done = !fault && run_children(job, workload, &awaited, &usual);
	subject_clean_up(job);

	sigprocmask(SIG_SETMASK, &usual, NULL);
	*result = job->result;
	munmap(job, sizeof(*job));
	return done;
}
