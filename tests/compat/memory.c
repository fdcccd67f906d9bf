/*
 * A client for cases/memory.sh, which builds it against either release. Its arguments are steps,
 * each a word and a number, and it ends with status 1 at the first that fails.
 */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <bufpool.h>

#define BYTES 16384U
#define BUFFERS_MAX 16384U
#define MIB (1UL << 20)

#define require(condition) ((condition) ? (void)0 : fail(#condition, __LINE__))

static bp_pool *pool;
static bp_ring *ring;
static struct bp_buf held[BUFFERS_MAX];
static size_t n_held;

static _Noreturn void fail(const char *condition, int line)
{
	(void)fprintf(stderr, "line %d: not true: %s\n", line, condition);
	exit(EXIT_FAILURE);
}

static void require_filled(const struct bp_buf *buf, int byte)
{
	const unsigned char *data = buf->data;

	require(data[0] == byte && memcmp(data, data + 1, buf->size - 1) == 0);
}

/*
 * Allocates until the pool refuses, and must then hold exactly so many MiB. With less than a chunk
 * of the budget left, 0.1 waits only 250 ms for the daemon, so a busy machine gets more tries.
 */
static void fill(size_t mib)
{
	for (unsigned n_tries = 0; n_tries < 20 && n_held * BYTES < mib * MIB; n_tries++) {
		usleep(n_tries ? 250000 : 0);
		while (n_held < BUFFERS_MAX && bp_alloc(pool, BYTES, &held[n_held]) == 0)
			memset(held[n_held++].data, 's', BYTES);
		(void)printf("holding %zu KiB\n", n_held * BYTES / 1024);
	}
	require(n_held * BYTES == mib * MIB);
}

/* Keeps one buffer in each `mib`, or none. */
static void thin(size_t mib)
{
	size_t n_kept = 0;

	for (size_t i = 0; i < n_held; i++) {
		require_filled(&held[i], 's');
		if (mib && i % (mib * MIB / BYTES) == 0)
			held[n_kept++] = held[i];
		else
			require(bp_release(pool, held[i].handle) == 0);
	}
	n_held = n_kept;
}

/* Trims, and the region must then occupy at most so many MiB. */
static void trim(size_t mib)
{
	struct stat status, region = { 0 };

	require(bp_trim(pool) == 0);
	for (int fd = 3; fd < 16; fd++)
		if (fstat(fd, &status) == 0 && status.st_size > region.st_size)
			region = status;
	require(region.st_blocks > 0 && (size_t)region.st_blocks * 512 <= mib * MIB);
}

/* One buffer, which must be zero, and is released dirty. */
static void zeroed(size_t mib)
{
	struct bp_buf buf;

	require(bp_alloc_zeroed(pool, mib * MIB, &buf) == 0);
	require_filled(&buf, 0);
	memset(buf.data, 'd', buf.size);
	require(bp_release(pool, buf.handle) == 0);
}

/* Reads into every `step`th buffer through a ring, with a trim while the reads are prepared. */
static void read_fixed(size_t step)
{
	const int fd = memfd_create("source", MFD_CLOEXEC);
	struct bp_completion done;
	size_t n = 0;

	require(write(fd, held[0].data, BYTES) == BYTES);
	require(ring || bp_ring_open(pool, NULL, 0, &ring) == 0);
	for (size_t i = 0; i + step < n_held; i += 2 * step) {
		for (size_t j = i; j <= i + step; j += step) {
			memset(held[j].data, 0, BYTES);
			require(bp_ring_read(ring, fd, &held[j], 0, 0, 0) == 0);
			require(bp_trim(pool) == 0);
		}
		for (size_t j = 0; j < 2; j++)
			require(bp_ring_wait(ring, &done, 1, &n, -1) == 0 &&
				done.buf.size == BYTES);
		require_filled(&held[i], 's');
		require_filled(&held[i + step], 's');
	}
	close(fd);
}

static const char *name_of(size_t number)
{
	static char name[32];

	(void)snprintf(name, sizeof(name), "survivor %zu", number);
	return name;
}

/* Gives all that it holds, which is `n` buffers, to names; and gets them again. */
static void put(size_t n)
{
	require(n_held == n);
	for (; n_held > 0; n_held--)
		require(bp_name_put(pool, name_of(n_held - 1), held[n_held - 1].handle, 0) == 0);
}

static void get(size_t n)
{
	for (; n_held < n; n_held++)
		require(bp_name_get(pool, name_of(n_held), &held[n_held]) == 0);
}

/* Makes a file named by the number, and waits until it has been removed. */
static void pause_at(size_t number)
{
	char path[32];

	(void)snprintf(path, sizeof(path), "pause-%zu", number);
	FILE *file = fopen(path, "we");
	require(file && fclose(file) == 0);
	while (access(path, F_OK) == 0)
		usleep(2000);
}

int main(int argc, char **argv)
{
	static const struct {
		const char *word;
		void (*run)(size_t number);
	} steps[] = {
		{ "fill", fill },	{ "thin", thin }, { "trim", trim }, { "zeroed", zeroed },
		{ "read", read_fixed }, { "put", put },	  { "get", get },   { "pause", pause_at },
	};

	require(argc % 2 == 1 && bp_connect(NULL, &pool) == 0);
	for (int i = 1; i < argc; i += 2) {
		size_t step = 0;

		while (strcmp(steps[step].word, argv[i]) != 0)
			require(++step < sizeof(steps) / sizeof(*steps));
		(void)printf("%s %s\n", argv[i], argv[i + 1]);
		steps[step].run(strtoul(argv[i + 1], NULL, 10));
	}
	bp_close(pool);
	return EXIT_SUCCESS;
}
