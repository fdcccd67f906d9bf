/* Round trips between two processes; half of one is the latency. */
#include "bench/workloads/message.h"
#include "bench/workloads/numbers.h"
#include "bench/workloads/workloads.h"

#define TRIPS_MAX 2000000
#define LINE_SAMPLES 9
#define TRIPS_PER_SAMPLE 64

/* Times each call of `trip`, which is inlined, and reports the percentiles. */
static bp_always_inline void time_trips(struct bench_job *job, struct subject *s,
					void (*trip)(struct bench_job *, struct subject *,
						     uint64_t number))
{
	double *samples = bench_array(TRIPS_MAX, sizeof(*samples));
	struct bench_timer timer = bench_timer_start(job);
	uint64_t number = 0;
	size_t n = 0;

	for (bool more = true; more && n < TRIPS_MAX;) {
		const uint64_t start_ns = timer.last_ns;
		const bool warm = timer.warm;

		trip(job, s, number++);
		more = bench_timer_lap(&timer, 1);
		if (warm)
			samples[n++] = (double)(timer.last_ns - start_ns) / 2;
	}
	bench_sort(samples, n);
	bench_report(job, "p50_ns", bench_quantile(samples, n, 0.5));
	bench_report(job, "p99_ns", bench_quantile(samples, n, 0.99));
	free(samples);
}

static void send_number(const struct bench_job *job, struct subject *s, uint64_t number)
{
	subject_send(s, bench_message_new(s, job->params.size, bench_message_words(job), number));
}

static void message_trip(struct bench_job *job, struct subject *s, uint64_t number)
{
	send_number(job, s, number);
	bench_message_take(s, job, bench_message_words(job), number);
}

static void run_latency(struct bench_job *job, unsigned role)
{
	struct subject s;

	subject_open(&s, job);
	subject_subscribe(&s, 1 - role, 0);
	bench_barrier(job);
	subject_publish(&s, role, 1);
	bench_barrier(job);
	if (role == 0) {
		time_trips(job, &s, message_trip);
		send_number(job, &s, BENCH_LAST);
	} else {
		for (uint64_t n = 0; bench_message_take(&s, job, bench_message_words(job), n); n++)
			send_number(job, &s, n);
	}
	bench_barrier(job);
	subject_close(&s);
}

static uint64_t await_line(struct bench_job *job, uint64_t at_least)
{
	unsigned n_polls = 0;
	uint64_t value;

	while ((value = atomic_load_explicit(&job->line, memory_order_acquire)) < at_least)
		bench_idle(job, &n_polls);
	return value;
}

/* Odd values go out, and even ones come back. */
static void line_trip(struct bench_job *job, struct subject *s, uint64_t number)
{
	(void)s;
	atomic_store_explicit(&job->line, 2 * number + 1, memory_order_release);
	await_line(job, 2 * number + 2);
}

static void run_cache_line(struct bench_job *job, unsigned role)
{
	bench_barrier(job);
	if (role == 0) {
		time_trips(job, NULL, line_trip);
		atomic_store(&job->line, BENCH_LAST);
	} else {
		for (uint64_t odd = 1; await_line(job, odd) != BENCH_LAST; odd += 2)
			atomic_store_explicit(&job->line, odd + 1, memory_order_release);
	}
}

double bench_line_ns(struct bench_job *job, unsigned role)
{
	/* Both processes make the same calls, and so agree on where the line's count stands. */
	static uint64_t number;
	double samples[LINE_SAMPLES];

	if (job->n_processes != 2)
		return 0;
	for (size_t i = 0; i < LINE_SAMPLES; i++) {
		const uint64_t start_ns = bp_now_ns();

		for (unsigned n = 0; n < TRIPS_PER_SAMPLE; n++, number++) {
			if (role == 0)
				line_trip(job, NULL, number);
			else
				atomic_store_explicit(&job->line,
						      await_line(job, 2 * number + 1) + 1,
						      memory_order_release);
		}
		samples[i] = (double)(bp_now_ns() - start_ns) / (2 * TRIPS_PER_SAMPLE);
	}
	bench_sort(samples, LINE_SAMPLES);
	return bench_quantile(samples, LINE_SAMPLES, 0.5);
}

const struct bench_workload bench_latency = { "latency", 2, run_latency };
const struct bench_workload bench_cache_line = { "cache-line", 2, run_cache_line };
