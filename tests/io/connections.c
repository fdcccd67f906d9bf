/* The life of a connection on the ring: accept, connect, shutdown and close. */
#include <liburing.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <sys/un.h>

#include "tests/io/fixture.h"

#define LARGE_BYTES BP_MIB /* more than a socket holds */

static int listen_on_loopback(struct io_fixture *f, struct sockaddr_in *address)
{
	const int fd = io_bound_socket(f, SOCK_STREAM, address);

	test_ok(listen(fd, 8));
	return fd;
}

static int queue_connect(struct io_fixture *f, int fd, const struct sockaddr_in *to, uint64_t tag)
{
	return bp_ring_connect(f->ring, fd, (const struct sockaddr *)to, sizeof(*to), tag);
}

/* Returns a client that is connected by a plain call, and its own address. */
static int dial(struct io_fixture *f, const struct sockaddr_in *to, struct sockaddr_in *from)
{
	const int fd = io_bound_socket(f, SOCK_STREAM, from);

	test_ok(connect(fd, (const struct sockaddr *)to, sizeof(*to)));
	return fd;
}

static void assert_at_end(int fd)
{
	char byte;

	test_true(io_is_readable(fd, PATIENCE_MS));
	test_equal(read(fd, &byte, 1), 0);
}

IO_TEST(test_both_sides_of_a_connection_run_on_one_ring)
{
	const struct bp_buf request = io_alloc_filled(f, 1000, 1);
	const struct bp_buf seen = io_alloc(f, 2000);
	struct sockaddr_in address;
	struct bp_completion done[4];
	const int listener = listen_on_loopback(f, &address);

	for (int type = 0; type <= SOCK_NONBLOCK; type += SOCK_NONBLOCK) {
		const int client = io_keep(f, socket(AF_INET, SOCK_STREAM | type, 0));

		test_ok(bp_ring_accept(f->ring, listener, 0, 0));
		test_ok(queue_connect(f, client, &address, 1));
		test_ok(bp_ring_send(f->ring, client, &request, 0, 2));
		test_ok(bp_ring_shutdown(f->ring, client, SHUT_WR, 3));
		io_collect(f, done, 4);
		for (size_t i = 0; i < 4; i++)
			test_ok(done[i].error);
		test_equal(fcntl(client, F_GETFL) & O_NONBLOCK, type);

		const int server = done[0].value;

		test_equal(fcntl(server, F_GETFD), FD_CLOEXEC);
		test_ok(bp_ring_read(f->ring, server, &seen, BP_IO_STREAM, BP_IO_FILL, 4));
		done[0] = io_expect(f, 4);
		test_equal(done[0].flags, BP_COMPLETION_EOF);
		test_equal(done[0].buf.size, request.size);
		test_ok(bp_ring_send(f->ring, server, &done[0].buf, 0, 5));
		test_ok(bp_ring_close_fd(f->ring, server, 6));
		io_expect(f, 5);
		io_expect(f, 6);
		io_read_pattern(client, request.size, 1);
		assert_at_end(client);
		test_ok(queue_connect(f, client, &address, 7));
		io_expect_error(f, 7, -EISCONN);
	}
	io_release(f, request);
	io_release(f, seen);
}

IO_TEST(test_a_repeating_accept_names_each_peer)
{
	struct sockaddr_in address;
	struct sockaddr_in peers[3];
	const int listener = listen_on_loopback(f, &address);

	test_ok(bp_ring_accept(f->ring, listener, BP_IO_REPEAT, 1));
	io_expect_nothing(f);
	for (uint64_t i = 0; i < 3; i++)
		io_write_pattern(dial(f, &address, &peers[i]), 10, i);
	for (uint64_t i = 0; i < 3; i++) {
		const struct bp_completion done = io_next_by_polling(f);

		test_ok(done.error);
		test_equal(done.flags, BP_COMPLETION_MORE);
		/* The next accept has run by now, and must not have changed this address. */
		test_ok(bp_ring_submit(f->ring));
		test_equal(done.peer_size, sizeof(peers[i]));
		test_equal_bytes(done.peer, &peers[i], sizeof(peers[i]));
		io_read_pattern(io_keep(f, done.value), 10, i);
	}
	test_ok(bp_ring_cancel_fd(f->ring, listener));

	const struct bp_completion last = io_next(f);

	test_equal(last.error, -ECANCELED);
	test_equal(last.value, -1);
	test_equal(last.flags, 0);
	test_true(!last.peer);
}

IO_TEST(test_closing_the_ring_leaks_no_socket)
{
	const struct bp_buf buf = io_alloc(f, LARGE_BYTES);
	struct sockaddr_in address;
	struct sockaddr_in peer;
	const int listener = listen_on_loopback(f, &address);
	const int client = dial(f, &address, &peer);
	int ends[2];

	io_unix_pair(f, ends, SOCK_STREAM);

	const int stuck = dup(ends[0]);

	test_true(io_is_readable(listener, PATIENCE_MS));
	test_ok(bp_ring_accept(f->ring, listener, BP_IO_REPEAT, 1));
	test_ok(bp_ring_send(f->ring, stuck, &buf, 0, 2));
	test_ok(bp_ring_close_fd(f->ring, stuck, 3));
	io_release(f, buf);
	io_close_ring(f);
	assert_at_end(client);
	test_equal(fcntl(stuck, F_GETFD), -1);
}

IO_TEST(test_a_refused_connect_cancels_what_waits_for_it)
{
	const struct bp_buf buf = io_alloc_filled(f, 10, 1);
	const int client = socket(AF_INET, SOCK_STREAM, 0);
	const int errors[] = { -ECONNREFUSED, -ECANCELED, -ECANCELED, -ECANCELED };
	struct bp_completion done[BP_ARRAY_SIZE(errors)];
	struct sockaddr_in address;

	/* The port is ours, and nothing listens on it. */
	io_bound_socket(f, SOCK_STREAM, &address);
	test_ok(queue_connect(f, io_keep(f, client), &address, 0));
	test_ok(bp_ring_send(f->ring, client, &buf, 0, 1));
	test_ok(bp_ring_read(f->ring, client, &buf, BP_IO_STREAM, 0, 2));
	test_ok(bp_ring_shutdown(f->ring, client, SHUT_WR, 3));
	io_collect(f, done, BP_ARRAY_SIZE(done));
	for (size_t i = 0; i < BP_ARRAY_SIZE(done); i++)
		test_equal(done[i].error, errors[i]);
	io_release(f, buf);
}

IO_TEST(test_a_connect_waits_for_room_in_the_backlog)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	const struct sockaddr *to = (const struct sockaddr *)&address;
	const int listener = io_keep(f, socket(AF_UNIX, SOCK_STREAM, 0));

	snprintf(address.sun_path, sizeof(address.sun_path), "%s/backlog", f->daemon->dir);
	test_ok(bind(listener, to, sizeof(address)));
	test_ok(listen(listener, 0));
	for (uint64_t tag = 1; tag <= 3; tag++)
		test_ok(bp_ring_connect(f->ring, io_keep(f, socket(AF_UNIX, SOCK_STREAM, 0)), to,
					sizeof(address), tag));
	test_ok(bp_ring_set_timeout(f->ring, 3, 5));
	io_expect(f, 1);
	io_expect_error(f, 3, -ETIMEDOUT);
	io_keep(f, accept(listener, NULL, NULL));
	io_expect(f, 2);
}

IO_TEST(test_a_tcp_connect_that_gets_no_answer_times_out)
{
	struct sockaddr_in address;
	struct sockaddr_in peer;
	const int listener = io_bound_socket(f, SOCK_STREAM, &address);

	/* With its one place taken, the listener drops the next SYN. */
	test_ok(listen(listener, 0));
	dial(f, &address, &peer);
	test_true(io_is_readable(listener, PATIENCE_MS));
	test_ok(queue_connect(f, io_bound_socket(f, SOCK_STREAM, &peer), &address, 1));
	test_ok(bp_ring_set_timeout(f->ring, 1, 5));
	io_expect_error(f, 1, -ETIMEDOUT);
}

IO_TEST(test_a_close_stops_input_and_waits_for_output)
{
	const struct bp_buf buf = io_alloc_filled(f, LARGE_BYTES, 1);
	struct bp_completion done[3];
	int ends[2];

	io_open_ring(f, (struct bp_ring_options){ .n_recv_buffers = 1 });
	io_unix_pair(f, ends, SOCK_STREAM);

	const int fd = dup(ends[0]);

	io_close(f, ends[0]);
	test_ok(bp_ring_recv(f->ring, fd, BP_IO_REPEAT, 0));
	test_ok(bp_ring_poll(f->ring, fd, POLLIN, 1));
	test_ok(bp_ring_send(f->ring, fd, &buf, 0, 3));
	io_expect_nothing(f);
	test_ok(bp_ring_recv(f->ring, fd, 0, 2));
	test_ok(bp_ring_close_fd(f->ring, fd, 4));
	io_collect(f, done, 3);
	for (size_t i = 0; i < 3; i++)
		test_equal(done[i].error, -ECANCELED);

	const pid_t reader = io_fork_reader(ends[1], LARGE_BYTES, 1);

	io_expect(f, 3);
	io_expect(f, 4);
	test_join(reader);
	assert_at_end(ends[1]);
	io_release(f, buf);
}

IO_TEST(test_nothing_is_queued_behind_a_close)
{
	const struct bp_buf buf = io_alloc_filled(f, 10, 1);
	int ends[2];

	io_unix_pair(f, ends, SOCK_STREAM);

	const int fd = dup(ends[0]);
	test_ok(bp_ring_close_fd(f->ring, fd, 1));
	test_equal(bp_ring_send(f->ring, fd, &buf, 0, 2), -EBADF);
	test_equal(bp_ring_close_fd(f->ring, fd, 2), -EBADF);

	/* The closed number can be used again before the completion has been taken. */
	test_ok(bp_ring_submit(f->ring));
	test_eventually(fcntl(fd, F_GETFD) < 0);
	test_equal(io_keep(f, dup2(ends[1], fd)), fd);
	test_ok(bp_ring_send(f->ring, fd, &buf, 0, 0));

	struct bp_completion done[2];
	io_collect(f, done, 2);
	test_true(done[0].error == 0 && done[1].error == 0);
	io_read_pattern(ends[0], buf.size, 1);
	io_release(f, buf);
}

IO_TEST(test_another_io_uring_can_be_closed)
{
	io_need_uring();

	const int fd = io_uring_setup(1, &(struct io_uring_params){ 0 });
	test_ok(bp_ring_close_fd(f->ring, fd, 1));
	io_expect(f, 1);
	test_equal(fcntl(fd, F_GETFD), -1);
}

static int set_own_host_name(void *unused)
{
	(void)unused;
	return unshare(CLONE_NEWUSER | CLONE_NEWUTS) < 0 || sethostname("before", 6) < 0;
}

static int poll_host_name(void *argument)
{
	struct io_fixture f = *(struct io_fixture *)argument;

	test_ok(set_own_host_name(NULL));
	f.pool = test_connect(f.daemon);
	f.ring = NULL;
	io_open_ring(&f, (struct bp_ring_options){ 0 });
	test_ok(bp_ring_poll(f.ring, open("/proc/sys/kernel/hostname", O_RDONLY), POLLPRI, 1));
	test_equal(bp_ring_wait(f.ring, &(struct bp_completion){ 0 }, 1, &(size_t){ 0 }, 0),
		   -EAGAIN);
	test_ok(sethostname("after", 5));
	test_true(io_expect(&f, 1).value & POLLPRI);
	return 0;
}

IO_TEST(test_a_poll_reports_an_event_that_polling_clears)
{
	if (test_wait(test_fork(set_own_host_name, NULL)) != 0)
		test_skip("it needs user namespaces");
	test_join(test_fork(poll_host_name, f));
}

IO_TEST(test_a_close_that_times_out_still_closes)
{
	const struct bp_buf buf = io_alloc(f, LARGE_BYTES);
	int ends[2];

	io_unix_pair(f, ends, SOCK_STREAM);

	const int fd = dup(ends[0]);

	test_ok(bp_ring_send(f->ring, fd, &buf, 0, 1));
	test_ok(bp_ring_close_fd(f->ring, fd, 2));
	test_ok(bp_ring_set_timeout(f->ring, 2, 5));
	io_expect_error(f, 1, -ECANCELED);
	io_expect(f, 2);
	test_equal(fcntl(fd, F_GETFD), -1);
	io_release(f, buf);
}

IO_TEST(test_a_number_is_reused_before_its_close_is_reported)
{
	const struct bp_buf buf = io_alloc_filled(f, 100, 1);
	const int file = io_file(f, 0, 0);
	struct bp_completion done[2];
	int ends[2];

	io_unix_pair(f, ends, SOCK_STREAM);

	const int fd = dup(ends[0]);

	test_ok(bp_ring_write(f->ring, fd, &buf, BP_IO_STREAM, 0, 2));
	test_ok(bp_ring_close_fd(f->ring, fd, 0));
	io_expect(f, 2);
	test_eventually(fcntl(fd, F_GETFD) < 0);
	test_equal(io_keep(f, dup(file)), fd);
	test_ok(bp_ring_write(f->ring, fd, &buf, 0, 0, 1));
	io_collect(f, done, 2);
	test_ok(done[0].error);
	test_ok(done[1].error);
	io_read_pattern(file, 100, 1);
	io_release(f, buf);
}

IO_TEST(test_bad_sockets_and_arguments_are_named)
{
	struct sockaddr_in address;
	const int idle = io_bound_socket(f, SOCK_STREAM, &address);
	const int file = io_file(f, 0, 0);
	const struct sockaddr *to = (const struct sockaddr *)&address;

	test_ok(bp_ring_accept(f->ring, idle, 0, 1));
	io_expect_error(f, 1, -EINVAL);
	test_ok(bp_ring_shutdown(f->ring, idle, SHUT_RDWR, 2));
	io_expect_error(f, 2, -ENOTCONN);
	test_ok(bp_ring_accept(f->ring, file, 0, 3));
	io_expect_error(f, 3, -ENOTSOCK);
	test_equal(fcntl(file, F_GETFL) & O_NONBLOCK, 0);
	test_ok(queue_connect(f, file, &address, 4));
	io_expect_error(f, 4, -ENOTSOCK);
	test_ok(bp_ring_shutdown(f->ring, file, SHUT_RD, 5));
	io_expect_error(f, 5, -ENOTSOCK);

	test_equal(bp_ring_accept(f->ring, idle, BP_IO_FILL, 0), -EINVAL);
	test_equal(bp_ring_shutdown(f->ring, idle, 3, 0), -EINVAL);
	test_equal(bp_ring_connect(f->ring, idle, NULL, sizeof(address), 0), -EINVAL);
	test_equal(bp_ring_connect(f->ring, idle, to, 1, 0), -EINVAL);
	test_equal(bp_ring_connect(f->ring, idle, to, sizeof(struct sockaddr_storage) + 1, 0),
		   -EINVAL);
}
