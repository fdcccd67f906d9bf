/* Random reads of a file through a ring, each into a buffer of its own. */
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

#include "bench/workloads/numbers.h"
#include "bench/workloads/workloads.h"

#define DEPTH 32

struct reader {
	struct subject subject;
	bp_ring *ring;
	int fd;
	size_t size;
	uint32_t n_blocks;
	uint64_t random;
};

static void open_file(struct reader *reader, const struct bench_params *params)
{
	const bool direct = params->flags & BENCH_DIRECT;
	struct stat status;

	if (!params->path)
		bench_fail("no file to read was given");
	reader->fd = open(params->path, O_RDONLY | O_CLOEXEC | (direct ? O_DIRECT : 0));
	if (reader->fd < 0 && direct && errno == EINVAL)
		bench_fail("the file system does not offer O_DIRECT");
	if (reader->fd < 0 || fstat(reader->fd, &status) < 0)
		bench_fail("cannot open the file to read: %s", strerror(errno));
	reader->n_blocks = (uint32_t)BP_MIN((uint64_t)status.st_size / reader->size, UINT32_MAX);
	if (reader->n_blocks == 0)
		bench_fail("the file is smaller than one read");
}

static void start_read(struct reader *reader)
{
	const uint64_t block = bench_random_below(&reader->random, reader->n_blocks);
	struct bp_buf buf;

	subject_require(bp_alloc(reader->subject.pool, reader->size, &buf), "allocate");
	subject_require(
		bp_ring_read(reader->ring, reader->fd, &buf, (int64_t)(block * reader->size), 0, 0),
		"start a read");
}

/* Replaces each read that has finished, and returns their number. */
static size_t turn(struct reader *reader)
{
	struct bp_completion done[DEPTH];
	size_t n = 0;

	subject_require(bp_ring_wait(reader->ring, done, DEPTH, &n, -1), "wait for a read");
	for (size_t i = 0; i < n; i++) {
		if (done[i].error < 0)
			bench_fail("cannot read: %s", strerror(-done[i].error));
		if (done[i].buf.size != reader->size)
			bench_fail("the file has shrunk");
		subject_release(&reader->subject, done[i].buf.handle);
		start_read(reader);
	}
	return n;
}

static double fixed_percent(bp_ring *ring)
{
	struct bp_io_stats stats;

	subject_require(bp_ring_get_stats(ring, &stats, sizeof(stats)), "read the ring's figures");
	return 100.0 * (double)stats.fixed_transfers /
	       (double)(stats.fixed_transfers + stats.unregistered_transfers +
			stats.syscall_transfers);
}

static void run_read(struct bench_job *job, unsigned role)
{
	struct reader reader = { .size = job->params.size, .random = BENCH_SEED };
	const struct bp_ring_options options = {
		.depth = DEPTH,
		.flags = job->params.flags & BENCH_UNREGISTERED ? BP_RING_NO_FIXED : 0,
	};

	(void)role;
	open_file(&reader, &job->params);
	subject_open(&reader.subject, job);
	subject_require(bp_ring_open(reader.subject.pool, &options, sizeof(options), &reader.ring),
			"open a ring");
	for (unsigned i = 0; i < DEPTH; i++)
		start_read(&reader);

	struct bench_timer timer = bench_timer_start(job);
	while (bench_timer_lap(&timer, turn(&reader)))
		;
	bench_report(job, "iops", (double)BP_NS_PER_S / bench_timer_ns_each(&timer));
	bench_report(job, "fixed_percent", fixed_percent(reader.ring));
	subject_close(&reader.subject);
	close(reader.fd);
}

const struct bench_workload bench_read = { "read", 1, run_read };
