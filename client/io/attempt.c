#include "client/io/attempt.h"

#include <limits.h>
#include <poll.h>
#include <sys/stat.h>
#include <sys/uio.h>

static ssize_t transfer(const struct bp_step *step, size_t bytes, int flags)
{
	const struct iovec range = { .iov_base = step->data, .iov_len = bytes };

	if (step->kind == BP_STEP_READ)
		return preadv2(step->fd, &range, 1, step->offset, flags);
	return pwritev2(step->fd, &range, 1, step->offset, flags);
}

/* O_NONBLOCK is no way to do this: other processes share the flag. */
static ssize_t transfer_without_blocking(const struct bp_step *step)
{
	const ssize_t n = transfer(step, step->bytes, RWF_NOWAIT);

	if (n >= 0 || errno != EOPNOTSUPP)
		return n;

	/* Terminals, named pipes and, before Linux 6.4, all pipes: move what poll() vouches for. */
	const bool reads = step->kind == BP_STEP_READ;
	struct pollfd watch = { .fd = step->fd, .events = reads ? POLLIN : POLLOUT };
	const int n_ready = poll(&watch, 1, 0);

	if (n_ready == 0)
		errno = EAGAIN;
	if (n_ready <= 0)
		return -1;
	return transfer(step, reads ? step->bytes : BP_MIN(step->bytes, PIPE_BUF), 0);
}

static bool has_peer(const struct bp_step *step)
{
	struct stat status;

	return step->offset == BP_IO_STREAM && fstat(step->fd, &status) == 0 &&
	       !S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode);
}

int32_t bp_step_attempt(const struct bp_step *step)
{
	ssize_t n;

	if (step->kind != BP_STEP_READ && step->kind != BP_STEP_WRITE)
		n = send(step->fd, step->data, step->bytes, MSG_DONTWAIT | MSG_NOSIGNAL);
	else if (has_peer(step))
		n = transfer_without_blocking(step);
	else
		n = transfer(step, step->bytes, 0);
	return n < 0 ? bp_errno() : (int32_t)n;
}
