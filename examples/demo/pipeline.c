/*
 * Copies a file through three processes, which pass each other nothing but handles:
 *
 *	reader --filled--> checksummer --summed--> writer --empty--> reader
 *
 * The reader fills pool buffers with READ_FIXED, the checksummer reads them in place, and the
 * writer stores them with WRITE_FIXED and sends them round again. One of size 0 marks the end.
 *
 * The checksummer is a worker, and may be killed at any moment: another is started, and gets the
 * block that it had in hand. With --kill it is killed half-way, twice on the same block: before it
 * has passed the block on, and then just after.
 *
 *	bufpool run -- pipeline [--kill] SRC DST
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
#define RESTARTS_MAX 100

/* The header of a message. Blocks that have come back are out of order, so each has its place. */
struct block {
	int64_t offset; /* for the end's mark, the file's size */
	uint64_t checksum; /* of this block alone; the file's is the sum */
};

/* Shared with the stages, so that they can leave their results in it. */
static struct job {
	int source;
	int target;
	char empty[32]; /* the names of the channels */
	char filled[32];
	char summed[32];
	int64_t kill_offset; /* or -1 */
	unsigned n_restarts;
	unsigned n_repeats; /* blocks that reached the writer twice */
	int64_t bytes;
	uint64_t checksum;
	struct bp_io_stats reads;
	struct bp_io_stats writes;
} * job;

static bp_endpoint *open_endpoint(bp_pool *pool, const char *name, uint32_t role, uint32_t flags)
{
	const struct bp_endpoint_options options = { role, flags, .capacity = N_BUFFERS };
	bp_endpoint *endpoint;

	check(bp_endpoint_open(pool, name, &options, sizeof(options), &endpoint), "open a channel");
	return endpoint;
}

static struct block get_block(const struct bp_msg *msg)
{
	struct block block;

	memcpy(&block, msg->header, sizeof(block));
	return block;
}

static void send_block(bp_endpoint *out, struct bp_msg *msg, struct block block)
{
	memcpy(msg->header, &block, sizeof(block));
	msg->header_size = sizeof(block);
	check(bp_endpoint_send(out, msg, sizeof(*msg), -1), "send");
}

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
	bp_endpoint *out = open_endpoint(pool, job->filled, BP_SENDER, 0);
	bp_ring *ring;
	int64_t offset = 0;
	int64_t n_sent_bytes = 0;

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
			send_block(out, &(struct bp_msg){ .buf = bufs[i] },
				   (struct block){ .offset = n_sent_bytes });
			n_sent_bytes += (int64_t)bufs[i].size;
			more = bufs[i].size > 0;
		}
	}
	check(bp_ring_get_stats(ring, &job->reads, sizeof(job->reads)), "get figures");
}

static void die_if_asked(const struct bp_msg *msg, uint32_t delivery)
{
	if (get_block(msg).offset == job->kill_offset && msg->deliveries == delivery)
		raise(SIGKILL);
}

/*
 * It ends when the reader has hung up, and no block is left. A replacement may start after that,
 * and then it is BP_OPEN_EXISTING that keeps it from waiting for another reader.
 */
static void checksummer(bp_pool *pool)
{
	bp_endpoint *in =
		open_endpoint(pool, job->filled, BP_WORKER, BP_OPEN_EXISTING | BP_OPEN_HANGUP);
	bp_endpoint *out = open_endpoint(pool, job->summed, BP_SENDER, 0);
	struct bp_msg msg;

	for (int r; (r = bp_endpoint_recv(in, &msg, sizeof(msg), -1)) != -ESHUTDOWN;) {
		check(r, "receive");

		struct block block = get_block(&msg);
		block.checksum = checksum_add((uint64_t)block.offset, msg.buf.data, msg.buf.size);
		die_if_asked(&msg, 1);
		send_block(out, &msg, block);
		die_if_asked(&msg, 2);
		check(bp_job_ack(in, msg.job), "acknowledge");
	}
}

/*
 * A checksummer that dies between sending and acknowledging makes a block come twice, and by then
 * its buffer may hold other bytes. Each buffer's offsets rise, which gives such a block away.
 */
static bool is_repeat(bp_handle handle, int64_t offset)
{
	static struct {
		bp_handle handle;
		int64_t offset;
	} latest[N_BUFFERS];
	size_t i = 0;

	while (i + 1 < N_BUFFERS && latest[i].handle && latest[i].handle != handle)
		i++;
	if (latest[i].handle && offset <= latest[i].offset)
		return true;
	latest[i].handle = handle;
	latest[i].offset = offset;
	return false;
}

static void writer(bp_pool *pool)
{
	bp_endpoint *in = open_endpoint(pool, job->summed, BP_RECEIVER, 0);
	bp_channel *out = open_channel(pool, job->empty, N_BUFFERS);
	bp_ring *ring;
	int64_t end = -1;
	unsigned n_writing = 0;

	check(bp_ring_open(pool, NULL, 0, &ring), "open a ring");
	while (job->bytes != end || n_writing > 0) {
		struct bp_msg msg;
		const int r = bp_endpoint_recv(in, &msg, sizeof(msg), n_writing > 0 ? 0 : -1);

		if (r == -EAGAIN) {
			check(bp_send(out, finish_one(ring, "write").buf.handle, -1), "send");
			n_writing--;
			continue;
		}
		check(r, "receive");

		const struct block block = get_block(&msg);
		if (is_repeat(msg.buf.handle, block.offset)) {
			check(bp_release(pool, msg.buf.handle), "release");
			job->n_repeats++;
		} else if (msg.buf.size == 0) {
			end = block.offset;
		} else {
			check(bp_ring_write(ring, job->target, &msg.buf, block.offset, 0, 0),
			      "write");
			job->bytes += (int64_t)msg.buf.size;
			job->checksum += block.checksum;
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
		if (success && pid == pids[1] && WIFSIGNALED(status) &&
		    job->n_restarts++ < RESTARTS_MAX) {
			pids[1] = spawn(checksummer, true);
			continue;
		}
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

/* Returns the source's size. */
static int64_t open_files(const char *source, const char *target)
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
	return from.st_size;
}

/* Reads both files again, without the pool. */
static void verify(void)
{
	static char original[BLOCK_BYTES];
	static char copy[BLOCK_BYTES];
	uint64_t checksum = 0;

	for (uint64_t offset = 0;; offset += BLOCK_BYTES) {
		const ssize_t n = read(job->target, copy, sizeof(copy));

		if (n < 0 || read(job->source, original, sizeof(original)) != n ||
		    memcmp(original, copy, (size_t)n) != 0)
			errx(1, "the copy differs from the original");
		if (n == 0)
			break;
		checksum += checksum_add(offset, copy, (size_t)n);
	}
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
	const bool kills = argc > 1 && strcmp(argv[1], "--kill") == 0;

	if (argc != 3 + kills) {
		fputs("Usage: bufpool run -- pipeline [--kill] SRC DST\n", stderr);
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

	const int64_t n_blocks = open_files(argv[argc - 2], argv[argc - 1]) / BLOCK_BYTES;
	job->kill_offset = kills ? n_blocks / 2 * BLOCK_BYTES : -1;
	bp_channel_close(open_channel(pool, job->filled, N_BUFFERS));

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
	if (job->n_restarts > 0)
		printf("checksummers killed and replaced: %u; blocks that came twice: %u\n",
		       job->n_restarts, job->n_repeats);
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
