/* Allocation and release within a process. */
#include "bench/workloads/numbers.h"
#include "bench/workloads/workloads.h"

#define LAP 4096 /* operations between two looks at the clock */
#define CHURN_SIZES 65536 /* drawn beforehand, and used in turn */

/* Volatile, so that the compiler can drop neither the write nor the allocation. */
static inline void touch(void *data)
{
	*(volatile uint8_t *)data = 1;
}

static void run_pair(struct bench_job *job, unsigned role)
{
	const size_t size = job->params.size;
	struct subject s;

	subject_open(&s, job);
	bench_barrier(job);

	struct bench_timer timer = bench_timer_start(job);
	do {
		for (unsigned i = 0; i < LAP; i++) {
			subject_id id;

			touch(subject_alloc(&s, size, &id));
			subject_release(&s, id);
		}
	} while (bench_timer_lap(&timer, LAP));

	const double ns = bench_largest(job, role, bench_timer_ns_each(&timer));
	if (role == 0)
		bench_report(job, "ns", ns);
	subject_close(&s);
}

/* Several buffers are live at once, and the oldest is released first, as in a pipeline. */
static void run_in_flight(struct bench_job *job, unsigned role)
{
	const size_t size = job->params.size;
	const uint32_t n_live = job->params.count;
	subject_id *live = bench_array(n_live, sizeof(subject_id));
	uint32_t oldest = 0;
	struct subject s;

	(void)role;
	subject_open(&s, job);
	for (uint32_t i = 0; i < n_live; i++)
		touch(subject_alloc(&s, size, &live[i]));

	struct bench_timer timer = bench_timer_start(job);
	do {
		for (unsigned i = 0; i < LAP; i++) {
			subject_release(&s, live[oldest]);
			touch(subject_alloc(&s, size, &live[oldest]));
			oldest = oldest + 1 == n_live ? 0 : oldest + 1;
		}
	} while (bench_timer_lap(&timer, LAP));
	bench_report(job, "ns", bench_timer_ns_each(&timer));

	for (uint32_t i = 0; i < n_live; i++)
		subject_release(&s, live[i]);
	free(live);
	subject_close(&s);
}

double bench_time_churn(struct subject *s, const struct bench_job *job, uint32_t n_live)
{
	uint32_t *sizes = bench_array(CHURN_SIZES, sizeof(*sizes));
	subject_id *live = bench_array(n_live, sizeof(subject_id));
	uint64_t random = BENCH_SEED;
	uint32_t turn = 0;

	for (uint32_t i = 0; i < CHURN_SIZES; i++)
		sizes[i] = bench_log_uniform(&random, 16, 64 * BP_KIB);
	for (uint32_t i = 0; i < n_live; i++)
		touch(subject_alloc(s, sizes[turn++ % CHURN_SIZES], &live[i]));

	struct bench_timer timer = bench_timer_start(job);
	do {
		for (unsigned i = 0; i < LAP; i++) {
			subject_id *id = &live[bench_random_below(&random, n_live)];

			subject_release(s, *id);
			touch(subject_alloc(s, sizes[turn++ % CHURN_SIZES], id));
		}
	} while (bench_timer_lap(&timer, LAP));

	for (uint32_t i = 0; i < n_live; i++)
		subject_release(s, live[i]);
	free(live);
	free(sizes);
	return bench_timer_ns_each(&timer);
}

double bench_time_bulk(struct subject *s, const struct bench_job *job, size_t size, uint32_t n)
{
	subject_id *ids = bench_array(n, sizeof(subject_id));
	const bool touching = job->params.flags & BENCH_TOUCH;
	struct bench_timer timer = bench_timer_start(job);

	do {
		for (uint32_t i = 0; i < n; i++) {
			void *data = subject_alloc(s, size, &ids[i]);

			if (touching)
				touch(data);
		}
		for (uint32_t i = 0; i < n; i++)
			subject_release(s, ids[i]);
	} while (bench_timer_lap(&timer, n));

	free(ids);
	return bench_timer_ns_each(&timer);
}

static void run_churn(struct bench_job *job, unsigned role)
{
	struct subject s;

	(void)role;
	subject_open(&s, job);
	bench_report(job, "ns", bench_time_churn(&s, job, job->params.count));
	subject_close(&s);
}

static void run_bulk(struct bench_job *job, unsigned role)
{
	struct subject s;

	(void)role;
	subject_open(&s, job);
	bench_report(job, "ns", bench_time_bulk(&s, job, job->params.size, job->params.count));
	subject_close(&s);
}

const struct bench_workload bench_pair = { "pair", 1, run_pair };
const struct bench_workload bench_two_pairs = { "two-pairs", 2, run_pair };
const struct bench_workload bench_in_flight = { "in-flight", 1, run_in_flight };
const struct bench_workload bench_churn = { "churn", 1, run_churn };
const struct bench_workload bench_bulk = { "bulk", 1, run_bulk };
