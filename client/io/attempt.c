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

	/* Terminals, named pipes and, on Linux 6.1, all pipes: move what poll() vouches for. */
	const bool reads = step->kind == BP_STEP_READ;
	struct pollfd watch = { .fd = step->fd, .events = reads ? POLLIN : POLLOUT };
	const int n_ready = poll(&watch, 1, 0);

	if (n_ready == 0)
		errno = EAGAIN;
	if (n_ready <= 0)
		return -1;
	return transfer(step, reads ? step->bytes : BP_MIN(step->bytes, PIPE_BUF), 0);
}

/* On Linux 6.1 sockets lack RWF_NOWAIT too, but a datagram must not go in pieces. */
static ssize_t transfer_on_socket(const struct bp_step *step)
{
	if (step->kind == BP_STEP_READ)
		return recv(step->fd, step->data, step->bytes, MSG_DONTWAIT);
	return send(step->fd, step->data, step->bytes, MSG_DONTWAIT | MSG_NOSIGNAL);
}

static ssize_t attempt(const struct bp_step *step)
{
	struct stat status;

	if (step->kind != BP_STEP_READ && step->kind != BP_STEP_WRITE)
		return transfer_on_socket(step);
	if (step->offset != BP_IO_STREAM || fstat(step->fd, &status) < 0 ||
	    S_ISREG(status.st_mode) || S_ISBLK(status.st_mode))
		return transfer(step, step->bytes, 0);
	return S_ISSOCK(status.st_mode) ? transfer_on_socket(step)
					: transfer_without_blocking(step);
}

int32_t bp_step_attempt(const struct bp_step *step)
{
	const ssize_t n = attempt(step);

	return n < 0 ? bp_errno() : (int32_t)n;
}
