/* A connection, a ring on one of the I/O paths, and the descriptors that a test opens. */
#pragma once

#include <fcntl.h>
#include <netinet/in.h>
#include <string.h>

#include "tests/harness/harness.h"
#include "util/util.h"

/* An operation that must not complete is given this long to do so. */
#define IO_GLANCE_MS 20

struct io_fixture {
	struct test_daemon *daemon;
	bp_pool *pool;
	bp_ring *ring; /* NULL until io_open_ring() */
	uint32_t ring_flags;
	int fds[16];
	size_t n_fds;
};

/* Runs once on each I/O path, on a daemon that its file shares. It must leave no buffer live. */
#define IO_TEST(name) TEST_CASE(name, io_setup, io_teardown, struct io_fixture *f)

/* Runs once, on a daemon of its own, which it starts, and then calls io_connect(). */
#define IO_TEST_ALONE(name) TEST_CASE(name, io_setup_alone, io_teardown_alone, struct io_fixture *f)

/* The state of a group of IO_TEST()s is a fixture with `daemon` and `ring_flags` alone. */
int io_setup(void **state);
int io_teardown(void **state);
int io_setup_alone(void **state);
int io_teardown_alone(void **state);
void io_connect(struct io_fixture *f);

/* Replaces the fixture's ring. */
void io_open_ring(struct io_fixture *f, struct bp_ring_options options);
void io_close_ring(struct io_fixture *f);
struct bp_io_stats io_stats(struct io_fixture *f);

/* Skips the test, with the reason, if the host rather than the library rules out its subject. */
void io_need_uring(void);
void io_need_locked_memory(struct bp_io_stats stats);

/* In a child. The limit does not bind root, and counts for each user, so root takes a new user. */
void io_limit_locked_memory(uint64_t bytes);

/* These descriptors are closed at the teardown, or earlier by io_close(). */
int io_keep(struct io_fixture *f, int fd);
void io_close(struct io_fixture *f, int fd);
int io_file(struct io_fixture *f, size_t bytes, uint64_t key);
int io_direct_file(struct io_fixture *f, size_t bytes, uint64_t key); /* or skips */
void io_pipe(struct io_fixture *f, int ends[2], int flags);
void io_unix_pair(struct io_fixture *f, int ends[2], int type);

/* Both ends of a named pipe, or the master and the slave of a raw pseudo-terminal. */
void io_fifo(struct io_fixture *f, int ends[2]);
void io_terminal(struct io_fixture *f, int ends[2]);

/* A socket that is bound to a free port of loopback. */
int io_bound_socket(struct io_fixture *f, int type, struct sockaddr_in *address);

/* Writes until the descriptor takes no more, and returns how much it took. */
size_t io_fill_up(int fd);

/* Over loopback. Up to IO_TCP_BACKLOG_BYTES that ends[1] has not read wait at ends[0]. */
#define IO_TCP_BACKLOG_BYTES (64 * BP_KIB)
void io_tcp_pair(struct io_fixture *f, int ends[2]);

struct bp_buf io_alloc(struct io_fixture *f, size_t bytes);
struct bp_buf io_alloc_filled(struct io_fixture *f, size_t bytes, uint64_t key);
struct bp_buf io_slice(struct bp_buf buf, size_t offset, size_t bytes);
void io_release(struct io_fixture *f, struct bp_buf buf);

/* Has the daemon return chunks to the kernel until no more than this is committed. */
void io_trim_to(struct io_fixture *f, uint64_t bytes);

/* The next completion; and the same, which must have this tag and no error. */
struct bp_completion io_next(struct io_fixture *f);
struct bp_completion io_expect(struct io_fixture *f, uint64_t tag);
void io_expect_error(struct io_fixture *f, uint64_t tag, int error);
void io_expect_nothing(struct io_fixture *f);

/* The completions of the tags from 0 to n - 1, in any order, each at the index of its tag. */
void io_collect(struct io_fixture *f, struct bp_completion *done, size_t n);

/* The next completion, as an event loop would get it: sleeping on the ring's descriptor alone. */
struct bp_completion io_next_by_polling(struct io_fixture *f);

/* Reads a file of io_file() from its start into `range`, and checks the bytes. */
void io_read_back(struct io_fixture *f, int fd, struct bp_buf range, uint64_t key);

/* Plain, blocking calls on a pattern of test_fill(). */
void io_write_pattern(int fd, size_t bytes, uint64_t key);
void io_read_pattern(int fd, size_t bytes, uint64_t key);

/* The same in a child, which test_join() reaps. */
pid_t io_fork_writer(int fd, size_t bytes, uint64_t key);
pid_t io_fork_reader(int fd, size_t bytes, uint64_t key);

/* Asserts that another process sees the pattern in the whole of a buffer. */
void io_verify_elsewhere(struct io_fixture *f, struct bp_buf buf, uint64_t key);

bool io_is_readable(int fd, int timeout_ms);
