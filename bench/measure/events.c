/* The time of what happens seldom: the pool grows, a client attaches, a client is killed. */
#include <signal.h>
#include <string.h>
#include <sys/wait.h>

#include "bench/measure/pool.h"
#include "bench/workloads/numbers.h"
#include "bench/workloads/subject.h"

#define RECLAIM_LIMIT_NS (10 * BP_NS_PER_S)

/* Sorts and frees the samples. */
static void report_tail(struct bench_job *job, double *samples_ns)
{
	const size_t n = job->params.count;

	bench_sort(samples_ns, n);
	bench_report(job, "p50_us", bench_quantile(samples_ns, n, 0.5) / 1000);
	bench_report(job, "p99_us", bench_quantile(samples_ns, n, 0.99) / 1000);
	bench_report(job, "p99.9_us", bench_quantile(samples_ns, n, 0.999) / 1000);
	bench_report(job, "max_us", samples_ns[n - 1] / 1000);
	free(samples_ns);
}

/* Nothing is written, so the requests come as fast as they can and outrun the spare chunk. */
static void run_growth(struct bench_job *job, unsigned role)
{
	double *samples = bench_array(job->params.count, sizeof(*samples));
	struct subject s;

	(void)role;
	subject_open(&s, job);
	for (uint32_t i = 0; i < job->params.count; i++) {
		const uint64_t start_ns = bp_now_ns();
		subject_id id;

		subject_alloc(&s, job->params.size, &id);
		samples[i] = (double)(bp_now_ns() - start_ns);
	}
	report_tail(job, samples);
	subject_close(&s);
}

static void run_attach(struct bench_job *job, unsigned role)
{
	double *samples = bench_array(job->params.count, sizeof(*samples));

	(void)role;
	for (uint32_t i = 0; i < job->params.count; i++) {
		const uint64_t start_ns = bp_now_ns();
		struct subject s;

		subject_open(&s, job);
		samples[i] = (double)(bp_now_ns() - start_ns);
		subject_close(&s);
	}
	report_tail(job, samples);
}

static _Noreturn void hold_until_killed(const struct bench_job *job, int ready_fd)
{
	struct subject s;

	subject_open(&s, job);
	for (uint32_t i = 0; i < job->params.count; i++) {
		subject_id id;

		subject_alloc(&s, job->params.size, &id);
	}
	if (write(ready_fd, "", 1) != 1)
		bench_fail("cannot write to a pipe: %s", strerror(errno));
	for (;;)
		pause();
}

static pid_t start_holder(const struct bench_job *job)
{
	int ready[2];
	char byte;

	const pid_t pid = pipe(ready) < 0 ? -1 : bench_fork();
	if (pid < 0)
		bench_fail("cannot start a process: %s", strerror(errno));
	if (pid == 0)
		hold_until_killed(job, ready[1]);
	close(ready[1]);
	if (read(ready[0], &byte, 1) != 1)
		bench_fail("the client to be killed ended early");
	close(ready[0]);
	return pid;
}

static struct bp_stats read_stats(const struct subject *s)
{
	struct bp_stats stats;

	subject_require(bp_get_stats(s->pool, &stats, sizeof(stats)), "read the pool's figures");
	return stats;
}

/*
 * The clock starts before the signal is sent, so before the lease ends, and stops after a count of
 * the whole pool. The figure is therefore an upper bound.
 */
static void run_reclaim(struct bench_job *job, unsigned role)
{
	const pid_t holder = start_holder(job);
	struct subject s;

	(void)role;
	subject_open(&s, job);

	struct bp_stats stats = read_stats(&s);
	if (stats.live_buffers != job->params.count)
		bench_fail("the pool has other users");

	const uint64_t start_ns = bp_now_ns();
	kill(holder, SIGKILL);
	waitpid(holder, NULL, 0);
	while (stats.live_buffers > 0 || stats.cached_bytes > 0) {
		if (bp_now_ns() - start_ns > RECLAIM_LIMIT_NS)
			bench_fail("the killed client's memory did not come back");
		usleep(500);
		stats = read_stats(&s);
	}
	bench_report(job, "ms", (double)(bp_now_ns() - start_ns) / BP_NS_PER_MS);
	subject_close(&s);
}

const struct bench_workload bench_growth = { "growth", 1, run_growth };
const struct bench_workload bench_attach = { "attach", 1, run_attach };
const struct bench_workload bench_reclaim = { "reclaim", 1, run_reclaim };
