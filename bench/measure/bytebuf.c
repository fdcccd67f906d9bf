/* The life of a pooled direct ByteBuf, as bench/peers/MeasureNetty.java has it for Netty's. */
#include "bench/measure/pool.h"
#include "bench/workloads/numbers.h"
#include "bench/workloads/subject.h"

#define LAP 4096 /* operations between two looks at the clock */

static bp_allocator *open_allocator(struct subject *s, const struct bench_job *job)
{
	bp_allocator *allocator = NULL;

	subject_open(s, job);
	subject_require(bp_allocator_open(s->pool, BP_ALLOCATOR_POOLED_DIRECT, NULL, 0, &allocator),
			"open an allocator");
	return allocator;
}

static inline void alloc(bp_allocator *allocator, size_t size, struct bp_bytebuf *buf)
{
	subject_require(bp_bytebuf_alloc(allocator, size, BP_BYTEBUF_UNLIMITED, 0, buf),
			"allocate");
}

static inline void touch_and_release(struct bp_bytebuf *buf)
{
	subject_require(bp_bytebuf_set_u8(buf, 0, 1), "set a byte");
	subject_require(bp_bytebuf_release(buf), "release");
}

static void run(struct bench_job *job, bool slicing)
{
	const size_t size = job->params.size;
	struct subject s;
	bp_allocator *allocator = open_allocator(&s, job);
	struct bp_bytebuf whole, buf;

	alloc(allocator, size, &whole);
	subject_require(bp_bytebuf_write_zeros(&whole, size), "fill");

	struct bench_timer timer = bench_timer_start(job);
	do {
		for (unsigned i = 0; i < LAP; i++) {
			if (slicing)
				subject_require(bp_bytebuf_slice(&whole, i % 2, size / 2, &buf),
						"slice");
			else
				alloc(allocator, size, &buf);
			touch_and_release(&buf);
		}
	} while (bench_timer_lap(&timer, LAP));

	bench_report(job, "ns", bench_timer_ns_each(&timer));
	bp_allocator_close(allocator);
	subject_close(&s);
}

static void run_pair(struct bench_job *job, unsigned role)
{
	(void)role;
	run(job, false);
}

static void run_slice(struct bench_job *job, unsigned role)
{
	(void)role;
	run(job, true);
}

const struct bench_workload bench_bytebuf_pair = { "bytebuf-pair", 1, run_pair };
const struct bench_workload bench_bytebuf_slice = { "bytebuf-slice", 1, run_slice };
