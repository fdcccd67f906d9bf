/*
 * What examples/demo/pipeline.c does, with pipes in place of the pool: the same three processes,
 * block size, checksum and preallocation, and two pipes that hold as much as its buffers.
 *
 *	pipes SRC DST
 */
#include <err.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "examples/demo/checksum.h"
#include "util/util.h"

#define BLOCK_BYTES (256 * 1024)
#define PIPE_BYTES (4 * BLOCK_BYTES)

static size_t read_block(int fd, uint8_t *block)
{
	size_t size = 0;

	for (ssize_t n = 1; n > 0 && size < BLOCK_BYTES; size += (size_t)n)
		if ((n = read(fd, block + size, BLOCK_BYTES - size)) < 0)
			err(1, "read");
	return size;
}

static void write_block(int fd, const uint8_t *block, size_t size)
{
	for (size_t done = 0; done < size;) {
		const ssize_t n = write(fd, block + done, size - done);

		if (n < 0)
			err(1, "write");
		done += (size_t)n;
	}
}

static _Noreturn void run_stage(int in, int out, bool summing)
{
	static uint8_t block[BLOCK_BYTES] __attribute__((aligned(4096)));
	uint64_t checksum = 0;
	size_t size;

	do {
		size = read_block(in, block);
		if (summing)
			checksum = checksum_add(checksum, block, size);
		write_block(out, block, size);
	} while (size > 0);
	if (summing)
		printf("checksum %016" PRIx64 "\n", checksum);
	exit(0);
}

/*
 * Starts a stage that writes to `target`, or if that is -1 to a pipe, whose other end it returns.
 */
static int start_stage(int in, int target, bool summing)
{
	int ends[2] = { -1, target };

	if (target < 0 && (pipe(ends) < 0 || fcntl(ends[0], F_SETPIPE_SZ, PIPE_BYTES) < 0))
		err(1, "cannot make a pipe");

	const pid_t pid = fork();
	if (pid < 0)
		err(1, "fork");
	if (pid == 0) {
		bp_closep(&ends[0]);
		run_stage(in, ends[1], summing);
	}
	close(in);
	close(ends[1]);
	return ends[0];
}

int main(int argc, char **argv)
{
	struct stat from;
	int status;

	if (argc != 3)
		errx(2, "usage: pipes SRC DST");

	const int source = open(argv[1], O_RDONLY);
	if (source < 0 || fstat(source, &from) < 0)
		err(1, "%s", argv[1]);
	const int target = open(argv[2], O_WRONLY | O_CREAT | O_EXCL, 0666);
	if (target < 0)
		err(1, "%s", argv[2]);
	fallocate(target, FALLOC_FL_KEEP_SIZE, 0, from.st_size);

	const uint64_t start_ns = bp_now_ns();
	const int filled = start_stage(source, -1, false);
	const int summed = start_stage(filled, -1, true);
	start_stage(summed, target, false);
	while (wait(&status) > 0)
		if (status != 0)
			errx(1, "a stage failed");

	const double seconds = (double)(bp_now_ns() - start_ns) / BP_NS_PER_S;
	printf("copied at %.0f MiB/s\n", (double)from.st_size / BP_MIB / seconds);
	return 0;
}
