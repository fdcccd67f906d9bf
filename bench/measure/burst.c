/*
 * Many processes that have just started all want their first memory at the same moment. They wait
 * on pipes and not in loops, so that the processors are left to those that have work.
 */
#include "bench/measure/burst.h"

#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "bench/workloads/subject.h"

#define BUFFERS_EACH 2

/* In this order. Each is a pipe, whose readers go on when its last writer has closed it. */
enum stage {
	READY,
	GO,
	DONE,
	LEAVE,
	STAGES
};

static void await_stage(int (*pipes)[2], enum stage stage)
{
	char byte;

	if (TEMP_FAILURE_RETRY(read(pipes[stage][0], &byte, 1)) != 0)
		bench_fail("cannot wait on a pipe");
}

static _Noreturn void take_part(const struct bench_job *job, int (*pipes)[2], uint64_t *done_ns)
{
	subject_id ids[BUFFERS_EACH];
	struct subject s;

	close(pipes[GO][1]);
	close(pipes[LEAVE][1]);
	subject_open(&s, job);
	close(pipes[READY][1]);
	await_stage(pipes, GO);

	for (unsigned i = 0; i < BUFFERS_EACH; i++)
		memset(subject_alloc(&s, job->params.size, &ids[i]), 1, job->params.size);
	*done_ns = bp_now_ns();
	close(pipes[DONE][1]);

	await_stage(pipes, LEAVE);
	for (unsigned i = 0; i < BUFFERS_EACH; i++)
		subject_release(&s, ids[i]);
	subject_close(&s);
	_exit(EXIT_SUCCESS);
}

static void run_burst(struct bench_job *job, unsigned role)
{
	const uint32_t n = job->params.count;
	uint64_t *done_ns = mmap(NULL, n * sizeof(*done_ns), PROT_READ | PROT_WRITE,
				 MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	int pipes[STAGES][2];

	(void)role;
	if (done_ns == MAP_FAILED)
		bench_fail("out of memory");
	for (unsigned stage = 0; stage < STAGES; stage++)
		if (pipe(pipes[stage]) < 0)
			bench_fail("cannot make a pipe: %s", strerror(errno));
	for (uint32_t i = 0; i < n; i++) {
		const pid_t pid = bench_fork();

		if (pid < 0)
			bench_fail("cannot fork: %s", strerror(errno));
		if (pid == 0)
			take_part(job, pipes, &done_ns[i]);
	}
	close(pipes[READY][1]);
	close(pipes[DONE][1]);
	await_stage(pipes, READY);

	const uint64_t start_ns = bp_now_ns();
	close(pipes[GO][1]);
	await_stage(pipes, DONE);
	close(pipes[LEAVE][1]);
	for (int status; wait(&status) > 0;)
		if (status != 0)
			bench_fail("a process of the burst has failed");

	uint64_t last_ns = start_ns;
	for (uint32_t i = 0; i < n; i++)
		last_ns = BP_MAX(last_ns, done_ns[i]);
	bench_report(job, "ms", (double)(last_ns - start_ns) / BP_NS_PER_MS);
}

const struct bench_workload bench_burst = { "burst", 1, run_burst };
