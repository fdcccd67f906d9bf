/* Timing, percentiles and random choices. bench/peers/MeasureNetty.java makes the same ones. */
#pragma once

#include <math.h>

#include "bench/workloads/job.h"

#define BENCH_SEED UINT64_C(0x9e3779b97f4a7c15)

/* Marsaglia's xorshift: cheap enough to run inside a timed loop. */
static inline uint64_t bench_random(uint64_t *state)
{
	*state ^= *state << 13;
	*state ^= *state >> 7;
	*state ^= *state << 17;
	return *state;
}

static inline uint32_t bench_random_below(uint64_t *state, uint32_t limit)
{
	return (uint32_t)((bench_random(state) >> 32) * limit >> 32);
}

static inline uint32_t bench_log_uniform(uint64_t *state, uint32_t low, uint32_t high)
{
	const double fraction = (double)(bench_random(state) >> 11) * 0x1p-53;

	return (uint32_t)(low * pow((double)high / low, fraction));
}

/* Used as: do { n operations } while (bench_timer_lap(&timer, n)); */
struct bench_timer {
	uint64_t span_ns;
	uint64_t start_ns;
	uint64_t last_ns;
	uint64_t n_operations;
	bool warm;
};

static inline struct bench_timer bench_timer_start(const struct bench_job *job)
{
	return (struct bench_timer){ .span_ns = job->params.ms * BP_NS_PER_MS,
				     .start_ns = bp_now_ns() };
}

/* Says whether to go on. Warm-up and measurement each take at least one lap. */
static inline bool bench_timer_lap(struct bench_timer *timer, uint64_t n_operations)
{
	timer->last_ns = bp_now_ns();
	if (timer->warm) {
		timer->n_operations += n_operations;
		return timer->last_ns - timer->start_ns < timer->span_ns;
	}
	if (timer->last_ns - timer->start_ns >= timer->span_ns / 2) {
		timer->warm = true;
		timer->start_ns = timer->last_ns;
	}
	return true;
}

static inline double bench_timer_ns_each(const struct bench_timer *timer)
{
	return (double)(timer->last_ns - timer->start_ns) / (double)timer->n_operations;
}

static inline int bench_compare(const void *a, const void *b)
{
	const double x = *(const double *)a;
	const double y = *(const double *)b;

	return (x > y) - (x < y);
}

static inline void bench_sort(double *values, size_t n)
{
	qsort(values, n, sizeof(*values), bench_compare);
}

/* Interpolates between the neighbours. `n` is not 0, and `fraction` is from 0 to 1. */
static inline double bench_quantile(const double *sorted, size_t n, double fraction)
{
	const double rank = fraction * (double)(n - 1);
	const size_t below = (size_t)rank;
	const size_t above = BP_MIN(below + 1, n - 1);

	return sorted[below] + (sorted[above] - sorted[below]) * (rank - (double)below);
}
