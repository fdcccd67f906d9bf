/* Waiting and ceasing to wait: timeouts, cancelling by descriptor, and polls. */
#include <poll.h>

#include "tests/io/fixture.h"

#define HOUR_MS 3600000

IO_TEST(test_each_kind_of_operation_times_out)
{
	const struct bp_buf buf = io_alloc(f, BP_MIB);
	struct bp_completion done[4];
	struct sockaddr_in address;
	const int listener = io_bound_socket(f, SOCK_STREAM, &address);
	int pipe_ends[2];
	int ends[2];

	/* With the ring full, its alarm is one request more than it has entries. */
	io_open_ring(f, (struct bp_ring_options){ .depth = 4, .n_recv_buffers = 1 });
	io_pipe(f, pipe_ends, 0);
	io_unix_pair(f, ends, SOCK_STREAM);
	test_ok(listen(listener, 1));
	test_ok(bp_ring_read(f->ring, pipe_ends[0], &buf, BP_IO_STREAM, 0, 0));
	test_ok(bp_ring_recv(f->ring, ends[0], BP_IO_REPEAT, 1));
	test_ok(bp_ring_accept(f->ring, listener, 0, 2));
	test_ok(bp_ring_poll(f->ring, ends[1], POLLIN, 3));

	const uint64_t start_ns = bp_now_ns();

	for (uint64_t tag = 0; tag < 4; tag++)
		test_ok(bp_ring_set_timeout(f->ring, tag, 10));
	io_collect(f, done, 4);
	test_true(bp_now_ns() - start_ns >= 10 * BP_NS_PER_MS);
	for (size_t i = 0; i < 4; i++)
		test_equal(done[i].error, -ETIMEDOUT);
	test_equal(bp_ring_set_timeout(f->ring, 0, 10), -ENOENT);
	test_equal(bp_ring_set_timeout(f->ring, 0, -2), -EINVAL);
	io_release(f, buf);
}

IO_TEST(test_a_write_that_times_out_leaves_no_hole)
{
	const struct bp_buf buf = io_alloc_filled(f, BP_MIB, 1);
	struct bp_completion done[3];
	int ends[2];

	io_unix_pair(f, ends, SOCK_STREAM);
	for (uint64_t tag = 0; tag < 3; tag++)
		test_ok(bp_ring_send(f->ring, ends[0], &buf, 0, tag));
	test_ok(bp_ring_set_timeout(f->ring, 1, 1));
	io_expect_error(f, 1, -ETIMEDOUT);
	io_expect_error(f, 2, -ECANCELED);
	test_ok(bp_ring_set_timeout(f->ring, 0, 1));
	io_collect(f, done, 1);
	test_equal(done[0].error, -ETIMEDOUT);
	test_between(done[0].buf.size, 1, BP_MIB - 1);
	io_read_pattern(ends[1], done[0].buf.size, 1);
	test_true(!io_is_readable(ends[1], 0));
	io_release(f, buf);
}

IO_TEST(test_what_was_ready_in_time_does_not_time_out)
{
	const struct bp_buf buf = io_alloc(f, 100);
	struct bp_completion done;
	int ends[2];
	size_t n;

	io_pipe(f, ends, 0);
	io_write_pattern(ends[1], 10, 1);
	for (uint64_t tag = 1; tag <= 2; tag++) {
		test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, 0, tag));
		test_ok(bp_ring_set_timeout(f->ring, tag, 0));
		test_equal(io_next(f).error, tag == 1 ? 0 : -ETIMEDOUT);
	}

	/* The bytes come first, but the program looks only when the time is up too. */
	test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, 0, 3));
	test_equal(bp_ring_wait(f->ring, &done, 1, &n, 0), -EAGAIN);
	io_write_pattern(ends[1], 10, 1);
	test_ok(bp_ring_set_timeout(f->ring, 3, 1));
	test_ok(bp_ring_submit(f->ring));
	usleep(5000);
	test_equal(io_expect(f, 3).buf.size, 10);
	io_release(f, buf);
}

IO_TEST(test_a_timeout_is_moved_and_removed)
{
	struct bp_completion done;
	int ends[2];
	int fd = -1;
	size_t n;

	io_pipe(f, ends, 0);
	for (uint64_t tag = 1; tag <= 3; tag++) {
		test_ok(bp_ring_poll(f->ring, ends[0], POLLIN, tag));
		test_ok(bp_ring_set_timeout(f->ring, tag, 1));
	}
	test_ok(bp_ring_submit(f->ring));
	test_ok(bp_ring_set_timeout(f->ring, 1, HOUR_MS));
	test_ok(bp_ring_set_timeout(f->ring, 2, HOUR_MS));
	test_ok(bp_ring_set_timeout(f->ring, 3, -1));
	io_expect_nothing(f);

	/* An event loop is woken for it, though the ring was to sleep for an hour. */
	test_ok(bp_ring_set_timeout(f->ring, 2, 2));
	test_ok(bp_ring_submit(f->ring));
	done = io_next_by_polling(f);
	test_equal(done.tag, 2);
	test_equal(done.error, -ETIMEDOUT);

	/* The time of an operation that is over leaves no lasting work. */
	test_ok(bp_ring_set_timeout(f->ring, 1, 5));
	test_ok(bp_ring_cancel_fd(f->ring, ends[0]));
	for (int i = 0; i < 2; i++)
		test_equal(io_next(f).error, -ECANCELED);
	usleep(10000);
	test_ok(bp_ring_fd(f->ring, &fd));
	test_equal(bp_ring_wait(f->ring, &done, 1, &n, -1), -ENOENT);
	test_true(!io_is_readable(fd, 0));
}

IO_TEST(test_only_the_operations_that_are_due_time_out)
{
	enum {
		N = 100
	};
	uint64_t random = test_seed();
	bool due[N];
	size_t n_due = 0;
	int ends[2];

	io_pipe(f, ends, 0);
	for (uint64_t tag = 0; tag < N; tag++) {
		test_ok(bp_ring_poll(f->ring, ends[0], POLLIN, tag));
		due[tag] = false;
	}
	for (int i = 0; i < 10 * N; i++) {
		const int choices[] = { -1, (int)(test_random(&random) % 10), HOUR_MS + i };
		const uint64_t tag = test_random(&random) % N;
		const size_t choice = test_random(&random) % BP_ARRAY_SIZE(choices);

		test_ok(bp_ring_set_timeout(f->ring, tag, choices[choice]));
		n_due -= due[tag];
		due[tag] = choice == 1;
		n_due += due[tag];
	}
	for (size_t i = 0; i < N; i++) {
		if (i == n_due) {
			io_expect_nothing(f);
			io_write_pattern(ends[1], 1, 1);
		}

		const struct bp_completion done = io_next(f);

		test_equal(due[done.tag], i < n_due);
		test_equal(done.error, i < n_due ? -ETIMEDOUT : 0);
	}
}

IO_TEST(test_cancelling_by_descriptor_spares_the_others)
{
	const struct bp_buf buf = io_alloc(f, BP_MIB);
	struct bp_completion done[5];
	int ends[2];
	int other[2];

	io_unix_pair(f, ends, SOCK_STREAM);
	io_pipe(f, other, 0);
	for (uint64_t tag = 0; tag < 2; tag++) {
		test_ok(bp_ring_read(f->ring, ends[0], &buf, BP_IO_STREAM, 0, tag));
		test_ok(bp_ring_send(f->ring, ends[0], &buf, 0, tag + 2));
	}
	test_ok(bp_ring_poll(f->ring, ends[0], POLLIN, 4));
	test_ok(bp_ring_poll(f->ring, other[0], POLLIN, 0));
	test_equal(bp_ring_cancel_fd(f->ring, ends[1]), -ENOENT);
	test_equal(bp_ring_cancel_fd(f->ring, -1), -EBADF);
	test_ok(bp_ring_cancel_fd(f->ring, ends[0]));
	io_collect(f, done, 5);
	for (size_t i = 0; i < 5; i++)
		test_equal(done[i].error, -ECANCELED);
	test_equal(bp_ring_cancel_fd(f->ring, ends[0]), -ENOENT);
	io_close(f, other[1]);
	test_equal(io_expect(f, 0).value, POLLHUP);
	io_release(f, buf);
}

IO_TEST(test_a_poll_gives_what_poll_gives)
{
	const int file = io_file(f, 0, 0);
	int ends[2];

	io_unix_pair(f, ends, SOCK_STREAM);
	test_ok(bp_ring_poll(f->ring, ends[0], 0, 1));
	test_ok(bp_ring_poll(f->ring, ends[0], POLLRDHUP, 2));
	test_ok(bp_ring_poll(f->ring, ends[0], POLLIN, 3));
	test_ok(bp_ring_poll(f->ring, ends[0], POLLIN | POLLOUT, 4));
	test_equal(io_expect(f, 4).value, POLLOUT);
	io_expect_nothing(f);
	io_write_pattern(ends[1], 1, 1);
	test_equal(io_expect(f, 3).value, POLLIN);
	test_ok(shutdown(ends[1], SHUT_WR));
	test_equal(io_expect(f, 2).value, POLLRDHUP);
	io_close(f, ends[1]);
	test_equal(io_expect(f, 1).value, POLLHUP);

	test_ok(bp_ring_poll(f->ring, ends[1], POLLIN, 5));
	io_expect_error(f, 5, -EBADF);
	test_ok(bp_ring_poll(f->ring, file, POLLIN | POLLOUT, 6));
	test_equal(io_expect(f, 6).value, POLLIN | POLLOUT);
	test_ok(bp_ring_poll(f->ring, file, POLLPRI, 7));
	test_ok(bp_ring_set_timeout(f->ring, 7, 5));
	io_expect_error(f, 7, -ETIMEDOUT);
	test_equal(bp_ring_poll(f->ring, file, 1U << 20, 0), -EINVAL);
}

IO_TEST(test_a_channel_and_a_socket_share_one_loop)
{
	bp_channel *channel = NULL;
	struct bp_buf buf;
	int ends[2];
	int fd = -1;

	io_open_ring(f, (struct bp_ring_options){ .n_recv_buffers = 1 });
	io_unix_pair(f, ends, SOCK_STREAM);
	test_ok(bp_channel_open(f->pool, "loop", 4, &channel));
	test_ok(bp_channel_fd(channel, BP_CHANNEL_MESSAGE, &fd));
	test_ok(bp_ring_recv(f->ring, ends[0], BP_IO_REPEAT, 1));
	for (uint64_t key = 0; key < 3; key++) {
		test_ok(bp_ring_poll(f->ring, fd, POLLIN, 2));
		io_write_pattern(ends[1], 100, key);
		test_ok(bp_send(channel, io_expect(f, 1).buf.handle, 0));
		test_equal(io_expect(f, 2).value, POLLIN);
		test_ok(bp_recv(channel, &buf, 0));
		test_true(test_verify(buf.data, 100, key));
		io_release(f, buf);
		test_equal(bp_recv(channel, &buf, 0), -EAGAIN);
	}
	bp_channel_close(channel);
	test_ok(bp_channel_remove(f->pool, "loop"));
}
