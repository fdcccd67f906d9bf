/*
 * O_NONBLOCK belongs to the open file description, which a shell and its other children often
 * share: setting it makes their calls fail. So a transfer takes the first of these that works:
 *
 *   1. RWF_NOWAIT. Terminals and named pipes lack it, and on Linux 6.1 all pipes do.
 *   2. The plain call, if the description is non-blocking already.
 *   3. A description of our own, opened through /proc for this one call. That suits pipes and
 *      pseudo-terminals; opening another device again may reset it, or give a different one.
 *   4. poll(), and then a read, or a write of up to PIPE_BUF bytes. A ready terminal may have room
 *      for a single byte, so there O_NONBLOCK is set after all, for the length of the call.
 */
#include "client/io/nonblock.h"

#include <limits.h>
#include <linux/major.h>
#include <poll.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "client/process/fork-lock.h"

#define CONTROLLING_TERMINAL makedev(TTYAUX_MAJOR, 0) /* /dev/tty */

int bp_nonblock_begin(int fd)
{
	const int flags = fcntl(fd, F_GETFL);

	if (flags >= 0 && !(flags & O_NONBLOCK) && fcntl(fd, F_SETFL, flags | O_NONBLOCK) < 0)
		return -1;
	return flags;
}

void bp_nonblock_end(int fd, int flags)
{
	const int error = errno;

	if (flags >= 0 && !(flags & O_NONBLOCK))
		fcntl(fd, F_SETFL, flags);
	errno = error;
}

static ssize_t transfer(const struct bp_step *step, int fd, int flags)
{
	if (step->kind == BP_STEP_READ)
		return preadv2(fd, step->ranges, (int)step->n_ranges, BP_IO_STREAM, flags);
	return pwritev2(fd, step->ranges, (int)step->n_ranges, BP_IO_STREAM, flags);
}

/*
 * The device number, if `fd` is the slave side of a pseudo-terminal. 0 for any other file, and
 * after a hang-up.
 */
static unsigned slave_device(int fd)
{
	struct stat status;
	unsigned device = 0;

	if (fstat(fd, &status) < 0 || ioctl(fd, TIOCGDEV, &device) < 0)
		return 0;
	/* Rule out the master side, for which TIOCGDEV gives the slave's device number too. */
	if (status.st_rdev != device && status.st_rdev != CONTROLLING_TERMINAL)
		return 0;
	return major(device) - UNIX98_PTY_SLAVE_MAJOR < UNIX98_PTY_MAJOR_COUNT ? device : 0;
}

static int open_again(const struct bp_step *step, int flags)
{
	const unsigned device = step->file == BP_FILE_TERMINAL ? slave_device(step->fd) : 0;
	char path[48];

	if (step->file != BP_FILE_PIPE && device == 0)
		return -1;
	snprintf(path, sizeof(path), "/proc/thread-self/fd/%d", step->fd);

	int fd = bp_fd_above_stdio(
		open(path, (flags & (O_ACCMODE | O_DIRECT)) | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));

	/*
	 * Check that we reopened the same terminal. /dev/tty means the opener's controlling
	 * terminal, and `step->fd` may have been opened in another session.
	 */
	if (fd >= 0 && device != 0 && slave_device(fd) != device)
		bp_closep(&fd);
	return fd;
}

/*
 * Reopens the file as non-blocking, transfers through the new descriptor, and puts the result in
 * `*n`. False if the file cannot be reopened.
 */
static bool transfer_privately(const struct bp_step *step, int flags, ssize_t *n)
{
	/*
	 * Hold back fork() while the new descriptor is open. A child that inherited a pipe's write
	 * end would keep the reader from ever seeing EOF.
	 */
	bp_fork_block();

	const int fd = open_again(step, flags);

	if (fd >= 0)
		*n = transfer(step, fd, 0);

	const int error = errno;

	if (fd >= 0)
		close(fd);
	bp_fork_unblock();
	errno = error;
	return fd >= 0;
}

/*
 * Writes at most PIPE_BUF bytes, because a pipe that polls as writable takes that many without
 * blocking. It splits a range only if the first one exceeds PIPE_BUF, so small ranges stay atomic.
 */
static ssize_t write_a_little(const struct bp_step *step)
{
	size_t bytes = 0;
	uint32_t n = 0;

	while (n < step->n_ranges && step->ranges[n].iov_len <= PIPE_BUF - bytes)
		bytes += step->ranges[n++].iov_len;
	if (n == 0)
		return write(step->fd, step->ranges->iov_base, PIPE_BUF);
	return writev(step->fd, step->ranges, (int)n);
}

static ssize_t transfer_if_ready(const struct bp_step *step)
{
	const bool reads = step->kind == BP_STEP_READ;

	if (bp_probe_events(step->fd, reads ? POLLIN : POLLOUT) == 0) {
		errno = EAGAIN;
		return -1;
	}
	if (step->file != BP_FILE_TERMINAL)
		return reads ? transfer(step, step->fd, 0) : write_a_little(step);

	const int flags = bp_nonblock_begin(step->fd);
	const ssize_t n = transfer(step, step->fd, 0);

	bp_nonblock_end(step->fd, flags);
	return n;
}

ssize_t bp_nonblock_transfer(const struct bp_step *step)
{
	ssize_t n = transfer(step, step->fd, RWF_NOWAIT);

	if (n >= 0 || errno != EOPNOTSUPP)
		return n;

	const int flags = fcntl(step->fd, F_GETFL);

	if (flags < 0 || (flags & O_NONBLOCK))
		return transfer(step, step->fd, 0);
	return transfer_privately(step, flags, &n) ? n : transfer_if_ready(step);
}
