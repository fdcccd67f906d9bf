/* The files, pipes and sockets of a fixture, and their other ends. */
#include <poll.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <termios.h>

#include "tests/harness/files.h"
#include "tests/io/fixture.h"

int io_keep(struct io_fixture *f, int fd)
{
	test_true(fd >= 0);
	for (size_t i = 0; i < f->n_fds; i++)
		if (f->fds[i] < 0)
			return f->fds[i] = fd;
	test_true(f->n_fds < BP_ARRAY_SIZE(f->fds));
	f->fds[f->n_fds++] = fd;
	return fd;
}

void io_close(struct io_fixture *f, int fd)
{
	for (size_t i = 0; i < f->n_fds; i++)
		if (f->fds[i] == fd)
			bp_closep(&f->fds[i]);
}

int io_file(struct io_fixture *f, size_t bytes, uint64_t key)
{
	const int fd = io_keep(f, memfd_create("test-file", MFD_CLOEXEC));

	io_write_pattern(fd, bytes, key);
	test_equal(lseek(fd, 0, SEEK_SET), 0);
	return fd;
}

int io_direct_file(struct io_fixture *f, size_t bytes, uint64_t key)
{
	char path[] = "/var/tmp/bufpool-test.XXXXXX";
	const int fd = mkostemp(path, O_CLOEXEC);

	if (fd >= 0) {
		unlink(path);
		io_write_pattern(io_keep(f, fd), bytes, key);
		test_equal(fsync(fd), 0);
	}
	if (fd < 0 || fcntl(fd, F_SETFL, O_DIRECT) < 0)
		test_skip("no O_DIRECT in /var/tmp: %s", strerror(errno));
	return fd;
}

static void keep_both(struct io_fixture *f, const int ends[2])
{
	io_keep(f, ends[0]);
	io_keep(f, ends[1]);
}

void io_pipe(struct io_fixture *f, int ends[2], int flags)
{
	test_ok(pipe2(ends, flags | O_CLOEXEC));
	keep_both(f, ends);
}

void io_unix_pair(struct io_fixture *f, int ends[2], int type)
{
	test_ok(socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, ends));
	keep_both(f, ends);
}

void io_fifo(struct io_fixture *f, int ends[2])
{
	const char *path = PATH_IN(f->daemon, "both-ends");
	test_ok(mkfifo(path, 0600));
	ends[0] = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	ends[1] = open(path, O_WRONLY | O_CLOEXEC);
	keep_both(f, ends);
	test_equal(fcntl(ends[0], F_SETFL, 0), 0);
	test_ok(unlink(path));
}

void io_terminal(struct io_fixture *f, int ends[2])
{
	struct termios settings;

	ends[0] = io_keep(f, posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC));
	test_equal(unlockpt(ends[0]), 0);
	ends[1] = io_keep(f, open(ptsname(ends[0]), O_RDWR | O_NOCTTY | O_CLOEXEC));
	test_ok(tcgetattr(ends[1], &settings));
	cfmakeraw(&settings);
	test_ok(tcsetattr(ends[1], TCSANOW, &settings));
}

int io_bound_socket(struct io_fixture *f, int type, struct sockaddr_in *address)
{
	const int fd = io_keep(f, socket(AF_INET, type | SOCK_CLOEXEC, 0));
	socklen_t size = sizeof(*address);

	*address = (struct sockaddr_in){ .sin_family = AF_INET,
					 .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	test_ok(bind(fd, (struct sockaddr *)address, size));
	test_ok(getsockname(fd, (struct sockaddr *)address, &size));
	return fd;
}

size_t io_fill_up(int fd)
{
	static const char zeros[4096];
	const int flags = fcntl(fd, F_GETFL);
	size_t bytes = 0;

	test_equal(fcntl(fd, F_SETFL, flags | O_NONBLOCK), 0);
	for (ssize_t n; (n = write(fd, zeros, sizeof(zeros))) > 0;)
		bytes += (size_t)n;
	test_equal(errno, EAGAIN);
	test_equal(fcntl(fd, F_SETFL, flags), 0);
	return bytes;
}

static int tcp_socket(int buffer_option, int buffer_bytes)
{
	const int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

	test_ok(setsockopt(fd, SOL_SOCKET, buffer_option, &buffer_bytes, sizeof(buffer_bytes)));
	return fd;
}

void io_tcp_pair(struct io_fixture *f, int ends[2])
{
	struct sockaddr_in address = { .sin_family = AF_INET,
				       .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	socklen_t size = sizeof(address);
	const int listener = tcp_socket(SO_RCVBUF, IO_TCP_BACKLOG_BYTES / 8);

	ends[0] = tcp_socket(SO_SNDBUF, 2 * IO_TCP_BACKLOG_BYTES);
	test_ok(bind(listener, (struct sockaddr *)&address, size));
	test_ok(listen(listener, 1));
	test_ok(getsockname(listener, (struct sockaddr *)&address, &size));
	test_ok(connect(ends[0], (struct sockaddr *)&address, size));
	ends[1] = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
	close(listener);
	keep_both(f, ends);
}

static void move_all(int fd, uint8_t *data, size_t bytes, bool outgoing)
{
	for (size_t at = 0; at < bytes;) {
		struct pollfd watch = { .fd = fd, .events = outgoing ? POLLOUT : POLLIN };

		test_true(TEMP_FAILURE_RETRY(poll(&watch, 1, PATIENCE_MS)) == 1);

		const ssize_t n = outgoing ? write(fd, data + at, bytes - at)
					   : read(fd, data + at, bytes - at);

		test_true(n > 0 || (n < 0 && (errno == EINTR || errno == EAGAIN)));
		at += n > 0 ? (size_t)n : 0;
	}
}

void io_write_pattern(int fd, size_t bytes, uint64_t key)
{
	uint8_t *data = malloc(bytes + 1);

	test_true(data);
	test_fill(data, bytes, key);
	move_all(fd, data, bytes, true);
	free(data);
}

void io_read_pattern(int fd, size_t bytes, uint64_t key)
{
	uint8_t *data = malloc(bytes + 1);

	test_true(data);
	move_all(fd, data, bytes, false);
	test_true(test_verify(data, bytes, key));
	free(data);
}

struct peer {
	void (*move)(int fd, size_t bytes, uint64_t key);
	int fd;
	size_t bytes;
	uint64_t key;
};

static int be_peer(void *argument)
{
	const struct peer *peer = argument;

	peer->move(peer->fd, peer->bytes, peer->key);
	return 0;
}

pid_t io_fork_writer(int fd, size_t bytes, uint64_t key)
{
	return test_fork(be_peer, &(struct peer){ io_write_pattern, fd, bytes, key });
}

pid_t io_fork_reader(int fd, size_t bytes, uint64_t key)
{
	return test_fork(be_peer, &(struct peer){ io_read_pattern, fd, bytes, key });
}

bool io_is_readable(int fd, int timeout_ms)
{
	struct pollfd watch = { .fd = fd, .events = POLLIN };

	return TEMP_FAILURE_RETRY(poll(&watch, 1, timeout_ms)) == 1;
}
