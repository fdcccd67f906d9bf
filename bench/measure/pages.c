#include "bench/measure/pages.h"

#include <dirent.h>
#include <malloc.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "bench/workloads/numbers.h"
#include "bench/workloads/subject.h"

#define KERNEL_PAGE_BYTES 4096U
#define FRAMES_PER_LAP 6U
#define SURVIVOR_STEP 100U

struct held {
	subject_id id;
	volatile char *data;
};

/* Every lap has the same sizes, so that subjects that run for different times do the same work. */
static size_t frame_bytes(const struct bench_job *job, uint64_t *random)
{
	const uint32_t low = (uint32_t)job->params.size, high = BP_MAX(job->params.count, low);

	return low + bench_random_below(random, high - low + 1);
}

static void time_frames(struct bench_job *job, struct subject *s,
			void (*pass_on)(struct subject *s, subject_id id))
{
	struct bench_timer timer = bench_timer_start(job);

	do {
		uint64_t random = BENCH_SEED;

		for (unsigned i = 0; i < FRAMES_PER_LAP; i++) {
			const size_t bytes = frame_bytes(job, &random);
			subject_id id;

			memset(subject_alloc(s, bytes, &id), (int)i, bytes);
			pass_on(s, id);
		}
	} while (bench_timer_lap(&timer, FRAMES_PER_LAP));
	bench_report(job, "us", bench_timer_ns_each(&timer) / 1000);
}

static void run_frames(struct bench_job *job, unsigned role)
{
	struct subject s;

	(void)role;
	subject_open(&s, job);
	time_frames(job, &s, subject_release);
	subject_close(&s);
}

/* In a pipeline, a frame is still with its consumer when the next one is allocated. */
static void release_previous(struct subject *s, subject_id id)
{
	static subject_id previous;

	if (previous)
		subject_release(s, previous);
	previous = id;
}

static void run_overlapping_frames(struct bench_job *job, unsigned role)
{
	struct subject s;

	(void)role;
	subject_open(&s, job);
	time_frames(job, &s, release_previous);
	release_previous(&s, 0);
	subject_close(&s);
}

struct cost {
	uint64_t ns;
	long n_faults;
};

static struct cost cost_so_far(void)
{
	struct rusage usage;

	getrusage(RUSAGE_SELF, &usage);
	return (struct cost){ bp_now_ns(), usage.ru_minflt };
}

static void report_cost(struct bench_job *job, struct cost start, const char *time,
			const char *faults)
{
	const struct cost end = cost_so_far();
	const double mib = (double)(job->params.size * job->params.count) / BP_MIB;

	bench_report(job, time, (double)(end.ns - start.ns) / BP_NS_PER_MS);
	bench_report(job, faults, (double)(end.n_faults - start.n_faults) / mib);
}

static struct held *allocate_and_touch(const struct bench_job *job, struct subject *s)
{
	struct held *held = bench_array(job->params.count, sizeof(*held));

	for (uint32_t i = 0; i < job->params.count; i++) {
		held[i].data = subject_alloc(s, job->params.size, &held[i].id);
		for (size_t at = 0; at < job->params.size; at += KERNEL_PAGE_BYTES)
			held[i].data[at] = 1;
	}
	return held;
}

#ifdef SUBJECT_IS_BUFPOOL

/*
 * At most two frames are alive, as with the peer. The job's line counts those that were released.
 */
static void send_and_keep_pace(struct subject *s, subject_id id)
{
	static uint64_t n_sent;

	subject_send(s, id);
	for (unsigned n_polls = 0; atomic_load(&s->job->line) < n_sent;)
		bench_idle(s->job, &n_polls);
	n_sent++;
}

/* A small buffer ends the stream. */
static void run_passed_frames(struct bench_job *job, unsigned role)
{
	struct bp_buf buf;
	struct subject s;

	job->params.flags |= BENCH_BLOCK;
	subject_open(&s, job);
	if (role == 0)
		subject_publish(&s, 0, 1);
	else
		subject_subscribe(&s, 0, 0);
	bench_barrier(job);
	if (role == 0) {
		time_frames(job, &s, send_and_keep_pace);
		subject_alloc(&s, 1, &buf.handle);
		subject_send(&s, buf.handle);
	} else {
		do {
			subject_require(bp_recv(s.in, &buf, -1), "receive");
			subject_release(&s, buf.handle);
			atomic_fetch_add(&job->line, 1);
		} while (buf.size > 1);
	}
	bench_barrier(job);
	subject_close(&s);
}

const struct bench_workload bench_passed_frames = { "passed-frames", 2, run_passed_frames };

/* A connection has a mapping of its own, and so meets every page as a new process would. */
static void read_elsewhere(struct bench_job *job, const struct held *held)
{
	struct subject reader;
	struct bp_buf buf;

	subject_open(&reader, job);

	const struct cost start = cost_so_far();
	for (uint32_t i = 0; i < job->params.count; i++) {
		subject_require(bp_retain(reader.pool, held[i].id, &buf), "retain");
		for (size_t at = 0; at < buf.size; at += KERNEL_PAGE_BYTES)
			if (((volatile char *)buf.data)[at] != 1)
				bench_fail("a buffer has lost its bytes");
	}
	report_cost(job, start, "reader_ms", "reader_faults_per_mib");
	subject_close(&reader);
}

static void trim(const struct subject *s)
{
	subject_require(bp_trim(s->pool), "trim");
}

/* All of the pool's memfd, metadata included. */
static uint64_t resident_bytes(void)
{
	DIR *fds = opendir("/proc/self/fd");
	uint64_t bytes = 0;

	for (const struct dirent *entry; fds && (entry = readdir(fds));) {
		char target[64] = "";
		struct stat status;

		if (readlinkat(dirfd(fds), entry->d_name, target, sizeof(target) - 1) > 0 &&
		    strstr(target, "/memfd:bufpool ") &&
		    fstatat(dirfd(fds), entry->d_name, &status, 0) == 0)
			bytes = (uint64_t)status.st_blocks * 512;
	}
	if (bytes == 0)
		bench_fail("the pool is in no memfd");
	closedir(fds);
	return bytes;
}

#else

static void read_elsewhere(struct bench_job *job, const struct held *held)
{
	(void)job;
	(void)held;
}

/* Each allocator's own call for it. */
static void trim(const struct subject *s)
{
	void (*release)(void) = dlsym(RTLD_DEFAULT, "MallocExtension_ReleaseFreeMemory");

	(void)s;
	if (release)
		release();
	else
		malloc_trim(0);
}

/* The process's anonymous memory. */
static uint64_t resident_bytes(void)
{
	static const char key[] = "RssAnon:";
	FILE *status = fopen("/proc/self/status", "re");
	uint64_t bytes = 0;
	char line[128];

	while (status && fgets(line, sizeof(line), status))
		if (strncmp(line, key, strlen(key)) == 0)
			bytes = strtoull(line + strlen(key), NULL, 10) * BP_KIB;
	if (bytes == 0)
		bench_fail("cannot read /proc/self/status");
	(void)fclose(status);
	return bytes;
}

#endif

static void run_first_touch(struct bench_job *job, unsigned role)
{
	struct subject s;

	(void)role;
	subject_open(&s, job);

	const struct cost start = cost_so_far();
	struct held *held = allocate_and_touch(job, &s);

	report_cost(job, start, "ms", "faults_per_mib");
	read_elsewhere(job, held);
	for (uint32_t i = 0; i < job->params.count; i++)
		subject_release(&s, held[i].id);
	subject_close(&s);
	free(held);
}

static void run_survivors(struct bench_job *job, unsigned role)
{
	struct subject s;

	(void)role;
	subject_open(&s, job);

	struct held *held = allocate_and_touch(job, &s);

	for (uint32_t i = 0; i < job->params.count; i++)
		if (i % SURVIVOR_STEP)
			subject_release(&s, held[i].id);
	trim(&s);
	bench_report(job, "resident_mib", (double)resident_bytes() / BP_MIB);
	for (uint32_t i = 0; i < job->params.count; i += SURVIVOR_STEP)
		subject_release(&s, held[i].id);
	subject_close(&s);
	free(held);
}

const struct bench_workload bench_frames = { "frames", 1, run_frames };
const struct bench_workload bench_overlapping_frames = { "overlapping-frames", 1,
							 run_overlapping_frames };
const struct bench_workload bench_first_touch = { "first-touch", 1, run_first_touch };
const struct bench_workload bench_survivors = { "survivors", 1, run_survivors };
