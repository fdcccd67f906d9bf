/*
 * The calls that let the kernel write to a buffer through io_uring. The victim reads from a socket
 * into a buffer. Bytes come only once it has gone, and must not land in anyone else's buffer.
 */
#include <liburing.h>
#include <poll.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "tests/step/step.h"

enum {
	READ_END,
	WRITE_END
};

static void open_sockets(struct step_trial *trial)
{
	struct io_uring uring;
	int ends[2];

	if (io_uring_queue_init(1, &uring, 0) < 0)
		test_skip("io_uring is missing or forbidden here");
	io_uring_queue_exit(&uring);
	test_ok(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends));
	trial->values[READ_END] = (uint64_t)ends[0];
	trial->values[WRITE_END] = (uint64_t)ends[1];
}

/* A read that had outlived the victim's lease would take these bytes. */
static void nobody_reads(struct step_trial *trial)
{
	const int read_end = (int)trial->values[READ_END];
	const int write_end = (int)trial->values[WRITE_END];
	char bytes[STEP_BUFFER_BYTES];

	memset(bytes, 0xee, sizeof(bytes));
	test_equal(write(write_end, bytes, sizeof(bytes)), sizeof(bytes));
	test_equal(recv(read_end, bytes, sizeof(bytes), MSG_DONTWAIT), sizeof(bytes));
	close(read_end);
	close(write_end);
}

/* The kernel takes tens of milliseconds to end a dead process's ring, so the sample is small. */
#define URING_CASE(name, program, stopped) \
	static void name(struct step_trial *trial) \
	{ \
		program(trial, stopped); \
	} \
	STEP_CASE(name, .prepare = open_sockets, .victim = (name), .verify = nobody_reads, \
		  .n_sampled = 2)

/* The ring's and the registry's calls. A program makes many, and one of them is stopped. */
enum call {
	OPEN,
	CLOSE,
	GET_FD,
	GET_STATS,
	SUBMIT,
	CANCEL,
	CANCEL_FD,
	SET_TIMEOUT,
	READ,
	READV,
	RECV,
	RECV_FROM,
	POLL,
	WRITE,
	SEND,
	SEND_TO,
	ACCEPT,
	CONNECT,
	SHUTDOWN,
	FALLOCATE,
	FSYNC,
	CLOSE_FD
};

#define CALL(which, call) test_ok(stopped == (which) ? STEP(trial, call) : (call))

/* A ring with a read and a receive queued, which alone hold their buffers. */
static bp_ring *start_reading(struct step_trial *trial, enum call stopped)
{
	const struct bp_ring_options options = { .depth = 8,
						 .n_recv_buffers = 1,
						 .recv_buffer_bytes = STEP_BUFFER_BYTES };
	const int fd = (int)trial->values[READ_END];
	bp_ring *ring = NULL;
	struct bp_buf buf;

	test_ok(bp_alloc(trial->own, STEP_BUFFER_BYTES, &buf));
	CALL(OPEN, bp_ring_open(trial->own, &options, sizeof(options), &ring));
	CALL(READ, bp_ring_read(ring, fd, &buf, BP_IO_STREAM, 0, 1));
	CALL(RECV, bp_ring_recv(ring, fd, 0, 2));
	test_ok(bp_release(trial->own, buf.handle));
	return ring;
}

static void use_ring(struct step_trial *trial, enum call stopped)
{
	bp_ring *ring = start_reading(trial, stopped);
	struct bp_io_stats stats;
	int fd = -1;

	CALL(SUBMIT, bp_ring_submit(ring));
	CALL(GET_STATS, bp_ring_get_stats(ring, &stats, sizeof(stats)));
	test_equal(stats.n_unfinished, 2);
	CALL(GET_FD, bp_ring_fd(ring, &fd));
	test_true(fd >= 0);
	if (stopped == CANCEL)
		test_ok(STEP(trial, bp_ring_cancel(ring, 1)));
	CALL(CLOSE, (bp_ring_close(ring), 0));
}

URING_CASE(ring_open, use_ring, OPEN);
URING_CASE(ring_read, use_ring, READ);
URING_CASE(ring_recv, use_ring, RECV);
URING_CASE(ring_submit, use_ring, SUBMIT);
URING_CASE(ring_get_stats, use_ring, GET_STATS);
URING_CASE(ring_fd, use_ring, GET_FD);
URING_CASE(ring_cancel, use_ring, CANCEL);
URING_CASE(ring_close, use_ring, CLOSE);

/* What it writes goes the other way, and is never read. */
static void use_socket(struct step_trial *trial, enum call stopped)
{
	const int fd = (int)trial->values[READ_END];
	bp_ring *ring = start_reading(trial, stopped);
	struct bp_buf in[2], out;

	test_ok(bp_alloc_batch(trial->own, STEP_BUFFER_BYTES, in, 2));
	test_ok(bp_lookup(trial->own, step_make(trial->own, 1), &out));
	CALL(READV, bp_ring_readv(ring, fd, in, 2, BP_IO_STREAM, 0, 3));
	CALL(RECV_FROM, bp_ring_recv_from(ring, fd, 0, 4));
	CALL(POLL, bp_ring_poll(ring, fd, POLLIN, 5));
	CALL(SET_TIMEOUT, bp_ring_set_timeout(ring, 1, 60000));
	CALL(WRITE, bp_ring_write(ring, fd, &out, BP_IO_STREAM, 0, 6));
	CALL(SEND, bp_ring_send(ring, fd, &out, 0, 7));
	CALL(SEND_TO, bp_ring_send_to(ring, fd, &out, 1, NULL, 0, 0, 8));
	test_ok(bp_release(trial->own, in[0].handle));
	test_ok(bp_release(trial->own, in[1].handle));
	test_ok(bp_release(trial->own, out.handle));
	test_ok(bp_ring_submit(ring));
	CALL(CANCEL_FD, bp_ring_cancel_fd(ring, fd));
	bp_ring_close(ring);
}

URING_CASE(ring_readv, use_socket, READV);
URING_CASE(ring_recv_from, use_socket, RECV_FROM);
URING_CASE(ring_poll, use_socket, POLL);
URING_CASE(ring_set_timeout, use_socket, SET_TIMEOUT);
URING_CASE(ring_write, use_socket, WRITE);
URING_CASE(ring_send, use_socket, SEND);
URING_CASE(ring_send_to, use_socket, SEND_TO);
URING_CASE(ring_cancel_fd, use_socket, CANCEL_FD);

/* The operations without a buffer, which must all succeed while the reads wait. */
static void use_descriptors(struct step_trial *trial, enum call stopped)
{
	const int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	const int client = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	const int file = memfd_create("file", MFD_CLOEXEC);
	bp_ring *ring = start_reading(trial, stopped);
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	socklen_t size = sizeof(address);

	/* Given only the family, the kernel chooses an unused name. */
	test_ok(bind(listener, (struct sockaddr *)&address, sizeof(address.sun_family)));
	test_ok(getsockname(listener, (struct sockaddr *)&address, &size));
	test_ok(listen(listener, 1));
	CALL(ACCEPT, bp_ring_accept(ring, listener, 0, 3));
	CALL(CONNECT, bp_ring_connect(ring, client, (struct sockaddr *)&address, size, 4));
	CALL(SHUTDOWN, bp_ring_shutdown(ring, client, SHUT_WR, 5));
	CALL(FALLOCATE, bp_ring_fallocate(ring, file, 0, 0, 1, 6));
	CALL(FSYNC, bp_ring_fsync(ring, file, 0, 7));
	CALL(CLOSE_FD, bp_ring_close_fd(ring, file, 8));
	for (unsigned i = 0; i < 6; i++) {
		struct bp_completion done;

		test_ok(bp_ring_wait(ring, &done, 1, &(size_t){ 0 }, -1));
		test_true(done.tag >= 3 && done.error == 0);
	}
	bp_ring_close(ring);
}

URING_CASE(ring_accept, use_descriptors, ACCEPT);
URING_CASE(ring_connect, use_descriptors, CONNECT);
URING_CASE(ring_shutdown, use_descriptors, SHUTDOWN);
URING_CASE(ring_fallocate, use_descriptors, FALLOCATE);
URING_CASE(ring_fsync, use_descriptors, FSYNC);
URING_CASE(ring_close_fd, use_descriptors, CLOSE_FD);

static void use_registry(struct step_trial *trial, enum call stopped)
{
	const int fd = (int)trial->values[READ_END];
	bp_registry *registry = NULL;
	struct io_uring_sqe in, out;
	struct bp_io_stats stats;
	struct io_uring uring;
	struct bp_buf buf;

	test_ok(io_uring_queue_init(2, &uring, 0));
	test_ok(bp_alloc(trial->own, STEP_BUFFER_BYTES, &buf));
	CALL(OPEN, bp_registry_open(trial->own, &uring, NULL, 0, &registry));
	CALL(READ, bp_registry_prep_read(registry, &in, fd, &buf, BP_IO_STREAM));
	CALL(WRITE, bp_registry_prep_write(registry, &out, fd, &buf, BP_IO_STREAM));
	test_true(in.addr == (uintptr_t)buf.data && out.addr == in.addr);
	CALL(GET_STATS, bp_registry_get_stats(registry, &stats, sizeof(stats)));
	test_equal(stats.fixed_transfers + stats.unregistered_transfers, 2);
	CALL(CLOSE, (bp_registry_close(registry), 0));
	test_ok(bp_release(trial->own, buf.handle));
}

URING_CASE(registry_open, use_registry, OPEN);
URING_CASE(registry_prep_read, use_registry, READ);
URING_CASE(registry_prep_write, use_registry, WRITE);
URING_CASE(registry_get_stats, use_registry, GET_STATS);
URING_CASE(registry_close, use_registry, CLOSE);
