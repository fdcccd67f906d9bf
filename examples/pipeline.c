/*
 * Copies a file through three processes, which pass each other nothing but handles:
 *
 *	reader --channel--> checksummer --channel--> writer
 *
 * The reader fills pool buffers with READ_FIXED, the checksummer reads them in place, and the
 * writer stores them with WRITE_FIXED. An empty buffer marks the end.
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

#include "examples/checksum.h"
#include "examples/example.h"

/* Everything under way should fit the processor's cache, and 4 MiB of locked memory. */
#define BLOCK_BYTES (128 * 1024)
#define DEPTH 4
#define MIB (1024.0 * 1024.0)

/* Shared with the stages, so that they can leave their results in it. */
static struct job {
	int source;
	int target;
	char filled[32]; /* the names of the two channels */
	char summed[32];
	uint64_t bytes;
	uint64_t checksum;
	struct bp_io_stats reads;
	struct bp_io_stats writes;
} * job;

/* Waits for one operation, and returns how many bytes it moved. */
static size_t finish_one(bp_ring *ring, const char *what, uint64_t *tag)
{
	struct bp_completion done;
	size_t n;

	check(bp_ring_wait(ring, &done, 1, &n, -1), what);
	check(done.error, what);
	*tag = done.tag;
	return done.buf.size;
}

/* Takes up to DEPTH buffers. In a full pool, gives the later stages 5 s to release one. */
static size_t allocate_some(bp_pool *pool, struct bp_buf *bufs)
{
	size_t n = 1;
	int r;

	for (int ms = 0; (r = bp_alloc(pool, BLOCK_BYTES, bufs)) == -ENOMEM && ms < 5000; ms++)
		usleep(1000);
	check(r, "allocate");
	while (n < DEPTH && bp_alloc(pool, BLOCK_BYTES, &bufs[n]) == 0)
		n++;
	return n;
}

static void reader(bp_pool *pool)
{
	bp_channel *out = open_channel(pool, job->filled, DEPTH);
	bp_ring *ring;
	int64_t offset = 0;

	check(bp_ring_open(pool, NULL, 0, &ring), "open a ring");
	for (bool more = true; more;) {
		struct bp_buf bufs[DEPTH];
		const size_t n = allocate_some(pool, bufs);

		for (size_t i = 0; i < n; i++, offset += BLOCK_BYTES)
			check(bp_ring_read(ring, job->source, &bufs[i], offset, 0, i), "read");
		for (size_t i = 0; i < n; i++) {
			uint64_t tag;
			const size_t bytes = finish_one(ring, "read", &tag);

			bufs[tag].size = bytes;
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
	bp_channel *in = open_channel(pool, job->filled, DEPTH);
	bp_channel *out = open_channel(pool, job->summed, DEPTH);
	struct bp_buf buf;

	do {
		check(bp_recv(in, &buf, -1), "receive");
		job->checksum = checksum_add(job->checksum, buf.data, buf.size);
		check(bp_send(out, buf.handle, -1), "send");
	} while (buf.size > 0);
}

static void writer(bp_pool *pool)
{
	bp_channel *in = open_channel(pool, job->summed, DEPTH);
	bp_ring *ring;
	unsigned n_writing = 0;
	int64_t offset = 0;

	check(bp_ring_open(pool, NULL, 0, &ring), "open a ring");
	for (bool more = true; more || n_writing > 0;) {
		struct bp_buf buf;
		uint64_t tag;
		const int timeout_ms = n_writing > 0 ? 0 : -1;
		const int r = more && n_writing < DEPTH ? bp_recv(in, &buf, timeout_ms) : -EAGAIN;

		if (r == -EAGAIN) {
			job->bytes += finish_one(ring, "write", &tag);
			n_writing--;
			continue;
		}
		check(r, "receive");
		more = buf.size > 0;
		if (more) {
			check(bp_ring_write(ring, job->target, &buf, offset, 0, 0), "write");
			offset += (int64_t)buf.size;
			n_writing++;
		}
		/* The write has a reference of its own. */
		check(bp_release(pool, buf.handle), "release");
	}
	check(bp_ring_get_stats(ring, &job->writes, sizeof(job->writes)), "get figures");
}

/* Returns whether all three succeeded. When one fails, the others would wait for ever. */
static bool run_stages(void)
{
	pid_t pids[] = { spawn(reader), spawn(checksummer), spawn(writer) };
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
	snprintf(job->filled, sizeof(job->filled), "pipeline.%d.filled", getpid());
	snprintf(job->summed, sizeof(job->summed), "pipeline.%d.summed", getpid());
	open_files(argv[1], argv[2]);

	const double start = now();
	const bool success = run_stages();
	const double seconds = now() - start;

	bp_channel_remove(pool, job->filled);
	bp_channel_remove(pool, job->summed);
	check(bp_get_stats(pool, &stats, sizeof(stats)), "get figures");
	bp_close(pool);
	if (!success)
		return 1;
	verify();
	printf("copied %" PRIu64 " bytes in %.3f s: %.0f MiB/s\n", job->bytes, seconds,
	       (double)job->bytes / MIB / seconds);
	printf("verified: the copy is intact, checksum %016" PRIx64 "\n", job->checksum);
	print_path("reader", &job->reads);
	print_path("writer", &job->writes);
	printf("pool: %.1f of %.1f MiB committed, %.1f MiB cached, %" PRIu64 " buffers live\n",
	       (double)stats.committed_bytes / MIB, (double)stats.size_bytes / MIB,
	       (double)stats.cached_bytes / MIB, stats.live_buffers);
	return 0;
}
