/*
 * Copies a file through three processes, which pass each other nothing but handles:
 *
 *	reader --filled--> checksummer --summed--> writer --empty--> reader
 *
 * The reader fills pool buffers with READ_FIXED, the checksummer reads them in place, and the
 * writer stores them with WRITE_FIXED and sends them round again. One of size 0 marks the end.
 *
 *	bufpool run -- pipeline SRC DST
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <time.h>

#include "examples/demo/checksum.h"
#include "examples/demo/example.h"

/* Together they fit the processor's cache, and what an ordinary user may register. */
#define BLOCK_BYTES (256 * 1024)
#define N_BUFFERS 8
#define MIB (1024.0 * 1024.0)

/* Shared with the stages, so that they can leave their results in it. */
static struct job {
	int source;
	int target;
	char empty[32]; /* the names of the channels */
	char filled[32];
	char summed[32];
	int64_t bytes;
	uint64_t checksum;
	struct bp_io_stats reads;
	struct bp_io_stats writes;
} * job;

static struct bp_completion finish_one(bp_ring *ring, const char *what)
{
	struct bp_completion done;
	size_t n;

	check(bp_ring_wait(ring, &done, 1, &n, -1), what);
	check(done.error, what);
	return done;
}

/* Puts the buffers into circulation. In a pool that is nearly full, one is enough. */
static void allocate(bp_pool *pool, bp_channel *empty)
{
	for (int i = 0; i < N_BUFFERS; i++) {
		struct bp_buf buf;
		const int r = bp_alloc(pool, BLOCK_BYTES, &buf);

		if (r < 0 && i > 0)
			return;
		check(r, "allocate");
		check(bp_send(empty, buf.handle, -1), "send");
	}
}

static void reader(bp_pool *pool)
{
	bp_channel *in = open_channel(pool, job->empty, N_BUFFERS);
	bp_channel *out = open_channel(pool, job->filled, N_BUFFERS);
	bp_ring *ring;
	int64_t offset = 0;

	check(bp_ring_open(pool, NULL, 0, &ring), "open a ring");
	allocate(pool, in);
	for (bool more = true; more;) {
		struct bp_buf bufs[N_BUFFERS / 2];
		size_t n;

		check(bp_recv_batch(in, bufs, N_BUFFERS / 2, &n, -1), "receive");
		for (size_t i = 0; i < n; i++, offset += BLOCK_BYTES) {
			bufs[i].size = BLOCK_BYTES;
			check(bp_ring_read(ring, job->source, &bufs[i], offset, 0, i), "read");
		}
		for (size_t i = 0; i < n; i++) {
			const struct bp_completion done = finish_one(ring, "read");

			bufs[done.tag].size = done.buf.size;
		}
		for (size_t i = 0; i < n && more; i++) {
			check(bp_set_size(pool, bufs[i].handle, bufs[i].size), "set a size");
			check(bp_send(out, bufs[i].handle, -1), "send");
			more = bufs[i].size > 0;
		}
	}
	check(bp_ring_get_stats(ring, &job->reads, sizeof(job->reads)), "get figures");
}

static void checksummer(bp_pool *pool)
{
	bp_channel *in = open_channel(pool, job->filled, N_BUFFERS);
	bp_channel *out = open_channel(pool, job->summed, N_BUFFERS);
	struct bp_buf buf;

	do {
		check(bp_recv(in, &buf, -1), "receive");
		job->checksum = checksum_add(job->checksum, buf.data, buf.size);
		check(bp_send(out, buf.handle, -1), "send");
	} while (buf.size > 0);
}

static void writer(bp_pool *pool)
{
	bp_channel *in = open_channel(pool, job->summed, N_BUFFERS);
	bp_channel *out = open_channel(pool, job->empty, N_BUFFERS);
	bp_ring *ring;
	unsigned n_writing = 0;

	check(bp_ring_open(pool, NULL, 0, &ring), "open a ring");
	for (bool more = true; more || n_writing > 0;) {
		struct bp_buf buf;
		const int r = more ? bp_recv(in, &buf, n_writing > 0 ? 0 : -1) : -EAGAIN;

		if (r == -EAGAIN) {
			check(bp_send(out, finish_one(ring, "write").buf.handle, -1), "send");
			n_writing--;
			continue;
		}
		check(r, "receive");
		more = buf.size > 0;
		if (more) {
			check(bp_ring_write(ring, job->target, &buf, job->bytes, 0, 0), "write");
			job->bytes += (int64_t)buf.size;
			n_writing++;
		}
	}
	check(bp_ring_get_stats(ring, &job->writes, sizeof(job->writes)), "get figures");
}

/* Returns whether all three succeeded. When one fails, the others would wait for ever. */
static bool run_stages(void)
{
	pid_t pids[] = { spawn(reader, true), spawn(checksummer, true), spawn(writer, true) };
	bool success = true;
	int status;

	for (pid_t pid; (pid = wait(&status)) > 0;) {
		if (success && WIFSIGNALED(status))
			warnx("a stage died: %s", strsignal(WTERMSIG(status)));
		success = success && status == 0;
		for (size_t i = 0; i < 3; i++) {
			if (pids[i] == pid)
				pids[i] = 0;
			else if (pids[i] && !success)
				kill(pids[i], SIGKILL);
		}
	}
	return success;
}

static void open_files(const char *source, const char *target)
{
	struct stat from;
	struct stat to;

	job->source = open(source, O_RDONLY);
	if (job->source < 0 || fstat(job->source, &from) < 0)
		err(1, "%s", source);
	if (!S_ISREG(from.st_mode))
		errx(1, "%s is not a regular file", source);
	job->target = open(target, O_RDWR | O_CREAT, 0666);
	if (job->target < 0 || fstat(job->target, &to) < 0)
		err(1, "%s", target);
	if (!S_ISREG(to.st_mode))
		errx(1, "%s is not a regular file", target);
	if (from.st_dev == to.st_dev && from.st_ino == to.st_ino)
		errx(1, "%s and %s are the same file", source, target);
	if (to.st_size > 0 && ftruncate(job->target, 0) < 0)
		err(1, "%s", target);
	/* Writes are faster into blocks that exist. Without them they still work. */
	fallocate(job->target, FALLOC_FL_KEEP_SIZE, 0, from.st_size);
}

/* Reads both files again, without the pool. */
static void verify(void)
{
	static char original[BLOCK_BYTES];
	static char copy[BLOCK_BYTES];
	uint64_t checksum = 0;
	ssize_t n;

	do {
		n = read(job->target, copy, sizeof(copy));
		if (n < 0 || read(job->source, original, sizeof(original)) != n ||
		    memcmp(original, copy, (size_t)n) != 0)
			errx(1, "the copy differs from the original");
		checksum = checksum_add(checksum, copy, (size_t)n);
	} while (n > 0);
	if (checksum != job->checksum)
		errx(1, "the checksummer saw other bytes than the copy has");
}

static void print_path(const char *stage, const struct bp_io_stats *io)
{
	const uint64_t n = io->fixed_transfers + io->unregistered_transfers + io->syscall_transfers;

	printf("%s: %s; %" PRIu64 " of %" PRIu64 " transfers were fixed", stage, io->path_text,
	       io->fixed_transfers, n);
	if (io->reason != BP_IO_REASON_NONE)
		printf(" (%s)", io->reason_text);
	putchar('\n');
}

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

int main(int argc, char **argv)
{
	if (argc != 3) {
		fputs("Usage: bufpool run -- pipeline SRC DST\n", stderr);
		return 2;
	}

	bp_pool *pool = connect_pool();
	struct bp_stats stats;

	job = mmap(NULL, sizeof(*job), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	if (job == MAP_FAILED)
		err(1, "mmap");
	snprintf(job->empty, sizeof(job->empty), "pipeline.%d.empty", getpid());
	snprintf(job->filled, sizeof(job->filled), "pipeline.%d.filled", getpid());
	snprintf(job->summed, sizeof(job->summed), "pipeline.%d.summed", getpid());
	open_files(argv[1], argv[2]);

	const double start = now();
	const bool success = run_stages();
	const double seconds = now() - start;

	bp_channel_remove(pool, job->empty);
	bp_channel_remove(pool, job->filled);
	bp_channel_remove(pool, job->summed);
	check(bp_get_stats(pool, &stats, sizeof(stats)), "get figures");
	bp_close(pool);
	if (!success)
		return 1;
	verify();
	printf("copied %" PRId64 " bytes in %.3f s: %.0f MiB/s\n", job->bytes, seconds,
	       (double)job->bytes / MIB / seconds);
	printf("verified: the copy is intact, checksum %016" PRIx64 "\n", job->checksum);
	print_path("reader", &job->reads);
	print_path("writer", &job->writes);
	printf("pool: %.1f of %.1f MiB committed, %.1f MiB cached, %" PRIu64 " buffers live\n",
	       (double)stats.committed_bytes / MIB, (double)stats.size_bytes / MIB,
	       (double)stats.cached_bytes / MIB, stats.live_buffers);
	return 0;
}
