/* Allocation in a pool that has many chunks, or many clients. */
#include <sys/resource.h>

#include "bench/measure/pool.h"
#include "bench/workloads/workloads.h"

#define WORKING_CHUNKS 10

/* Cuts `n_chunks` into equal buffers, and keeps every `stride`th of them until the pool closes. */
static void fragment(struct subject *s, uint32_t n_chunks, uint32_t n_each, size_t size,
		     uint32_t stride)
{
	const uint32_t n = n_chunks * n_each;
	subject_id *ids = bench_array(n, sizeof(*ids));

	for (uint32_t i = 0; i < n; i++)
		subject_alloc(s, size, &ids[i]);
	for (uint32_t i = 0; i < n; i++)
		if (i % stride != 0)
			subject_release(s, ids[i]);
	free(ids);
	subject_require(bp_trim(s->pool), "empty the caches");
}

/*
 * The worst case for a search: `count` chunks are half free, in holes too small for the requests,
 * which are too many for a thread's cache. Those fit in ten other chunks, which one buffer each
 * keeps from going back to the daemon.
 */
static void run_chunks(struct bench_job *job, unsigned role)
{
	struct bp_stats stats;
	struct subject s;

	(void)role;
	subject_open(&s, job);
	subject_require(bp_get_stats(s.pool, &stats, sizeof(stats)), "read the pool's figures");
	fragment(&s, job->params.count, 16, stats.chunk_bytes / 16, 2);
	fragment(&s, WORKING_CHUNKS, 8, stats.chunk_bytes / 8, 8);
	bench_report(job, "ns",
		     bench_time_bulk(&s, job, stats.chunk_bytes / 8, WORKING_CHUNKS * 7));
	subject_close(&s);
}

/* Each connection is a client of its own to the pool. It holds a buffer, and has one cached. */
static void be_idle_clients(struct bench_job *job, uint32_t n)
{
	struct subject *clients = bench_array(n, sizeof(*clients));
	struct rlimit files;

	if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
		files.rlim_cur = files.rlim_max;
		setrlimit(RLIMIT_NOFILE, &files);
	}
	for (uint32_t i = 0; i < n; i++) {
		subject_id id;

		subject_open(&clients[i], job);
		subject_alloc(&clients[i], 256, &id);
		subject_alloc(&clients[i], 256, &id);
		subject_release(&clients[i], id);
	}
	bench_barrier(job);
	bench_barrier(job);
	for (uint32_t i = 0; i < n; i++)
		subject_close(&clients[i]);
	free(clients);
}

static void run_clients(struct bench_job *job, unsigned role)
{
	struct subject s;

	if (role == 1) {
		be_idle_clients(job, job->params.count - 1);
		return;
	}
	bench_barrier(job);
	subject_open(&s, job);
	bench_report(job, "churn_ns", bench_time_churn(&s, job, 4096));
	bench_report(job, "bulk_ns", bench_time_bulk(&s, job, 4 * BP_KIB, 10000));
	subject_close(&s);
	bench_barrier(job);
}

const struct bench_workload bench_chunks = { "chunks", 1, run_chunks };
const struct bench_workload bench_clients = { "clients", 2, run_clients };
