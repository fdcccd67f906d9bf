/* Fills a pool and keeps it so, while another program looks at its memory. */
#include <inttypes.h>

#include "bench/measure/pool.h"
#include "bench/workloads/numbers.h"
#include "bench/workloads/subject.h"

#define REPLACEMENTS 100000

static void hold(struct subject *s, uint64_t requested_bytes)
{
	printf("requested_bytes %" PRIu64 "\n", requested_bytes);
	fflush(stdout);
	while (getchar() != EOF)
		;
	subject_close(s);
}

static void run_hold(struct bench_job *job, unsigned role)
{
	struct subject s;

	(void)role;
	subject_open(&s, job);
	for (uint32_t i = 0; i < job->params.count; i++) {
		subject_id id;

		subject_alloc(&s, job->params.size, &id);
	}
	hold(&s, job->params.size * job->params.count);
}

/* Churn over buffers of 1 KiB to 1 MiB. */
static void run_hold_mixed(struct bench_job *job, unsigned role)
{
	const uint32_t n = job->params.count;
	subject_id *ids = bench_array(n, sizeof(*ids));
	uint32_t *sizes = bench_array(n, sizeof(*sizes));
	uint64_t random = BENCH_SEED;
	uint64_t requested_bytes = 0;
	struct subject s;

	(void)role;
	subject_open(&s, job);
	for (uint64_t step = 0; step < (uint64_t)n + REPLACEMENTS; step++) {
		const uint32_t i = step < n ? (uint32_t)step : bench_random_below(&random, n);

		if (step >= n)
			subject_release(&s, ids[i]);
		requested_bytes -= sizes[i];
		sizes[i] = bench_log_uniform(&random, BP_KIB, BP_MIB);
		requested_bytes += sizes[i];
		subject_alloc(&s, sizes[i], &ids[i]);
	}
	free(sizes);
	free(ids);
	hold(&s, requested_bytes);
}

const struct bench_workload bench_hold = { "hold", 1, run_hold };
const struct bench_workload bench_hold_mixed = { "hold-mixed", 1, run_hold_mixed };
