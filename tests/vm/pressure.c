/*
 * A helper of memory-proofs.sh. It uses up memory and loads modules, so it is for the test machine
 * only.
 *
 *	pressure load MODULE	loads a kernel module
 *	pressure rewrite FILE	writes twice to a reserved file; in between, fills its file system
 *	pressure faults		prints the faults that a new reader of 32 MiB takes
 *	pressure commit		uses the pool while it holds all of the host's commit limit
 */
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <bufpool.h>

#define MIB (1UL << 20)
#define require(condition) ((condition) ? (void)0 : fail(#condition))

static _Noreturn void fail(const char *condition)
{
	(void)fprintf(stderr, "pressure: not true: %s (errno %d)\n", condition, errno);
	exit(EXIT_FAILURE);
}

/*
 * What the daemon could do for a backing file at best: no copy on write, and all of it allocated.
 */
static void rewrite(const char *path)
{
	static const char block[MIB];
	const int fd = open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	const int ballast = open(".", O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600);

	require(ioctl(fd, FS_IOC_SETFLAGS, &(int){ FS_NOCOW_FL }) == 0);
	require(fallocate(fd, 0, 0, 8 * MIB) == 0);

	char *data = mmap(NULL, 8 * MIB, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	require(data != MAP_FAILED);
	memset(data, 1, 8 * MIB);
	require(fsync(fd) == 0);
	while (write(ballast, block, sizeof(block)) > 0)
		continue;
	sync();
	memset(data, 2, 8 * MIB);
}

static void count_faults(void)
{
	bp_pool *writer, *reader;
	struct rusage before, after;
	struct bp_buf buf;

	require(bp_connect(NULL, &writer) == 0 && bp_connect(NULL, &reader) == 0);
	require(bp_alloc(writer, 32 * MIB, &buf) == 0);
	memset(buf.data, 1, buf.size);
	require(bp_retain(reader, buf.handle, &buf) == 0);
	getrusage(RUSAGE_SELF, &before);
	require(!memchr(buf.data, 0, buf.size));
	getrusage(RUSAGE_SELF, &after);
	printf("%ld\n", after.ru_minflt - before.ru_minflt);
}

static void take_commit_limit(void)
{
	for (size_t bytes = 256 * MIB; bytes >= 4096; bytes /= 2)
		while (mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1,
			    0) != MAP_FAILED)
			continue;
}

static int succeeded(int r)
{
	require(r == 0 || r == -ENOMEM);
	return r == 0;
}

/* Each of these calls is the first to touch some page of the tables. */
static void use_tables(bp_pool *pool, bp_pool *other, bp_handle handle, unsigned number)
{
	struct bp_buf buf;
	bp_channel *channel;
	char name[32];

	(void)snprintf(name, sizeof(name), "name %u", number);
	if (succeeded(bp_retain(other, handle, &buf)) &&
	    !succeeded(bp_name_put(other, name, handle, 0)))
		bp_release(other, handle);
	succeeded(bp_channel_open(pool, name, 4096, &channel));
}

static void use_pool_without_memory(void)
{
	static const size_t sizes[] = { 16, 48, 1024, 8192, 65536, 20 * MIB };
	unsigned n_granted = 0, n_refused = 0;
	bp_pool *pool, *other;
	struct bp_buf buf;

	require(bp_connect(NULL, &pool) == 0 && bp_connect(NULL, &other) == 0);
	require(bp_alloc(pool, 8192, &buf) == 0);
	require(bp_retain(other, buf.handle, &buf) == 0 && bp_release(other, buf.handle) == 0);
	printf("granted ");
	for (unsigned i = 0; i < 600; i++) {
		/* Again and again, because other processes free a little now and then. */
		if (i % 50 == 0)
			take_commit_limit();

		/* The daemon gives up free memory for a huge buffer, so those come last. */
		if (!succeeded(bp_alloc(pool, sizes[i % (i < 500 ? 5 : 6)], &buf))) {
			n_refused++;
			continue;
		}
		memset(buf.data, 1, buf.capacity);
		if (n_granted++ % 8 == 0)
			use_tables(pool, other, buf.handle, i);
	}
	printf("%u, refused %u\n", n_granted, n_refused);
	require(n_granted > 200 && n_refused > 0);
}

int main(int argc, char **argv)
{
	if (argc == 3 && strcmp(argv[1], "load") == 0)
		require(syscall(SYS_finit_module, open(argv[2], O_RDONLY | O_CLOEXEC), "", 0) == 0);
	else if (argc == 3 && strcmp(argv[1], "rewrite") == 0)
		rewrite(argv[2]);
	else if (argc == 2 && strcmp(argv[1], "faults") == 0)
		count_faults();
	else if (argc == 2 && strcmp(argv[1], "commit") == 0)
		use_pool_without_memory();
	else
		return 2;
	return 0;
}
