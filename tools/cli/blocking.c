#include "tools/cli/blocking.h"

#include <errno.h>
#include <poll.h>
#include <stdbool.h>
#include <unistd.h>

/* After a call that failed: waits if need be, and says whether to make it again. */
static bool await_retry(int fd, short event)
{
	if (errno != EAGAIN)
		return errno == EINTR;
	poll(&(struct pollfd){ .fd = fd, .events = event }, 1, -1);
	return true;
}

ssize_t bp_blocking_read(int fd, void *data, size_t size)
{
	ssize_t n;

	while ((n = read(fd, data, size)) < 0 && await_retry(fd, POLLIN))
		;
	return n;
}

ssize_t bp_blocking_write(int fd, const void *data, size_t size)
{
	for (size_t done = 0; done < size;) {
		const ssize_t n = write(fd, (const char *)data + done, size - done);

		if (n >= 0)
			done += (size_t)n;
		else if (!await_retry(fd, POLLOUT))
			return -1;
	}
	return (ssize_t)size;
}
