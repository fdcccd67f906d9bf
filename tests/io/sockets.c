/* Sends, and receives into the ring's own buffers. */
#include <pthread.h>
#include <sys/socket.h>

#include "tests/io/fixture.h"

#define STREAM_BYTES (BP_MIB + 1)

static void open_receiver(struct io_fixture *f, uint32_t n_buffers, uint32_t buffer_bytes)
{
	io_open_ring(f, (struct bp_ring_options){ .depth = 4,
						  .n_recv_buffers = n_buffers,
						  .recv_buffer_bytes = buffer_bytes });
}

static void receive_stream(struct io_fixture *f, const int ends[2], unsigned flags)
{
	const struct bp_buf all = io_alloc(f, STREAM_BYTES);
	const pid_t writer = io_fork_writer(ends[1], STREAM_BYTES, 1);
	struct bp_completion done = { 0 };
	size_t at = 0;

	io_close(f, ends[1]);
	for (;;) {
		struct bp_buf seen;

		if (!(done.flags & BP_COMPLETION_MORE))
			test_ok(bp_ring_recv(f->ring, ends[0], flags, 1));
		done = io_expect(f, 1);
		if (done.flags & BP_COMPLETION_EOF)
			break;
		test_equal(done.flags, flags ? BP_COMPLETION_MORE : 0);
		test_between(done.buf.size, 1, STREAM_BYTES - at);
		test_ok(bp_lookup(f->pool, done.buf.handle, &seen));
		test_equal(seen.size, done.buf.size);
		memcpy((char *)all.data + at, done.buf.data, done.buf.size);
		at += done.buf.size;
		io_release(f, done.buf);
	}
	test_equal(done.buf.handle, 0);
	test_equal(at, STREAM_BYTES);
	test_true(test_verify(all.data, STREAM_BYTES, 1));
	test_equal(io_stats(f).n_unfinished, 0);
	io_release(f, all);
	test_join(writer);
}

IO_TEST(test_receives_deliver_the_stream_in_pool_buffers)
{
	int ends[2];

	/* Few buffers run dry all the time; many overflow the completion queue. */
	for (uint32_t n_buffers = 3; n_buffers < 400; n_buffers *= 100) {
		open_receiver(f, n_buffers, 1000);
		io_tcp_pair(f, ends);
		receive_stream(f, ends, 0);
		io_unix_pair(f, ends, SOCK_STREAM);
		receive_stream(f, ends, BP_IO_REPEAT);
		io_tcp_pair(f, ends);
		receive_stream(f, ends, BP_IO_REPEAT);
	}
}

IO_TEST(test_a_full_pool_leaves_the_bytes_in_the_socket)
{
	enum {
		BUFFER_BYTES = 4 * BP_MIB
	};
	struct bp_buf hoard[16];
	size_t n_hoarded = 0;
	int ends[2];
	int fd = -1;

	io_unix_pair(f, ends, SOCK_SEQPACKET);
	open_receiver(f, 1, BUFFER_BYTES);
	while (n_hoarded < BP_ARRAY_SIZE(hoard) &&
	       bp_alloc(f->pool, BUFFER_BYTES, &hoard[n_hoarded]) == 0)
		n_hoarded++;
	for (uint64_t key = 0; key < 3; key++)
		io_write_pattern(ends[1], 100, key);
	test_ok(bp_ring_recv(f->ring, ends[0], BP_IO_REPEAT, 1));

	struct bp_completion done = io_expect(f, 1);

	/* Once it has stalled, it neither tries the socket again nor keeps its descriptor ready. */
	test_eventually((io_expect_nothing(f), io_stats(f).recv_stalls > 0));
	io_expect_nothing(f);
	test_equal(io_stats(f).recv_stalls, 1);
	test_ok(bp_ring_fd(f->ring, &fd));
	test_eventually((io_expect_nothing(f), !io_is_readable(fd, 0)));

	for (uint64_t key = 0; key < 2; key++) {
		test_true(test_verify(done.buf.data, 100, key));
		io_release(f, done.buf);
		done = io_expect(f, 1);
	}
	test_true(test_verify(done.buf.data, 100, 2));
	io_write_pattern(ends[1], 100, 3);
	io_expect_nothing(f);
	test_ok(bp_ring_cancel(f->ring, 1));
	io_expect_error(f, 1, -ECANCELED);
	io_read_pattern(ends[0], 100, 3);
	io_release(f, done.buf);
	while (n_hoarded > 0)
		io_release(f, hoard[--n_hoarded]);
}

IO_TEST(test_closing_releases_what_was_received)
{
	int ends[2];

	io_unix_pair(f, ends, SOCK_SEQPACKET);
	open_receiver(f, 8, 0);
	test_equal(test_stats(f->pool).live_buffers, 8);
	for (uint64_t key = 0; key < 4; key++)
		io_write_pattern(ends[1], 100, key);
	test_ok(bp_ring_recv(f->ring, ends[0], BP_IO_REPEAT, 1));
	test_ok(bp_ring_submit(f->ring));
	io_close_ring(f);
	test_equal(test_stats(f->pool).live_buffers, 0);
}

static void send_stream(struct io_fixture *f, const int ends[2], unsigned flags)
{
	const size_t half = STREAM_BYTES / 2;
	const pid_t reader = io_fork_reader(ends[1], STREAM_BYTES, 1);
	const struct bp_buf buf = io_alloc_filled(f, STREAM_BYTES, 1);
	const struct bp_buf halves[] = { io_slice(buf, 0, half), io_slice(buf, half, half + 1) };

	for (size_t i = 0; i < 2; i++)
		test_ok(bp_ring_send(f->ring, ends[0], &halves[i], flags, 1));
	io_release(f, buf);
	test_equal(io_expect(f, 1).buf.size + io_expect(f, 1).buf.size, STREAM_BYTES);
	test_join(reader);
}

IO_TEST(test_sends_arrive_whole)
{
	int ends[2];

	io_tcp_pair(f, ends);
	send_stream(f, ends, 0);
	io_unix_pair(f, ends, SOCK_STREAM);
	send_stream(f, ends, BP_IO_ZERO_COPY);
	test_equal(io_stats(f).zero_copy_transfers, 0);

	io_tcp_pair(f, ends);
	send_stream(f, ends, BP_IO_ZERO_COPY);
	test_equal(io_stats(f).written_bytes, 3 * STREAM_BYTES);
	test_equal(io_stats(f).zero_copy_transfers > 0, io_stats(f).path != BP_IO_PATH_SYSCALLS);
}

IO_TEST(test_a_datagram_is_never_cut)
{
	const struct bp_buf buf = io_alloc(f, 2 * BP_MIB);
	char datagram[10000];
	int ends[2];

	io_unix_pair(f, ends, SOCK_DGRAM);
	/* One of these lies across the border of two windows, wherever the buffer starts. */
	for (size_t at = 0; at <= BP_MIB; at += 4096) {
		const struct bp_buf range = io_slice(buf, at, 8192);

		test_ok(bp_ring_write(f->ring, ends[0], &range, BP_IO_STREAM, 0, 1));
		io_expect(f, 1);
		test_equal(recv(ends[1], datagram, sizeof(datagram), 0), 8192);
	}
	io_release(f, buf);
}

IO_TEST(test_a_socket_is_read_and_written_at_once)
{
	const struct bp_buf buf = io_alloc_filled(f, STREAM_BYTES, 1);
	int ends[2];

	io_unix_pair(f, ends, SOCK_STREAM);
	open_receiver(f, 1, 0);
	test_ok(bp_ring_send(f->ring, ends[0], &buf, 0, 1));
	test_ok(bp_ring_recv(f->ring, ends[0], 0, 2));
	io_release(f, buf);
	io_expect_nothing(f);
	io_write_pattern(ends[1], 10, 2);
	io_release(f, io_expect(f, 2).buf);

	/* SIGPIPE would end this program. */
	test_ok(shutdown(ends[1], SHUT_RDWR));
	io_close(f, ends[1]);

	const int error = io_next(f).error;

	test_true(error == -EPIPE || error == -ECONNRESET);
	test_ok(bp_ring_recv(f->ring, io_file(f, 1, 1), 0, 3));
	io_expect_error(f, 3, -ENOTSOCK);
}

static void *submit(void *ring)
{
	test_ok(bp_ring_submit(ring));
	return NULL;
}

static void submit_from_a_passing_thread(struct io_fixture *f)
{
	pthread_t thread;

	test_ok(pthread_create(&thread, NULL, submit, f->ring));
	pthread_join(thread, NULL);
	/* The join returns a moment before the kernel has finished with the thread. */
	usleep(IO_GLANCE_MS * 1000);
}

IO_TEST(test_operations_outlive_the_thread_that_submitted_them)
{
	const struct bp_buf buf = io_alloc_filled(f, STREAM_BYTES, 1);
	const struct bp_buf start = io_slice(buf, 0, 100);
	char drained[4096];
	int ends[2];

	io_unix_pair(f, ends, SOCK_STREAM);
	open_receiver(f, 1, 0);
	test_ok(bp_ring_recv(f->ring, ends[0], 0, 1));
	submit_from_a_passing_thread(f);
	io_write_pattern(ends[1], 100, 1);
	io_release(f, io_expect(f, 1).buf);

	/* With the socket full, the send has to wait in the kernel. */
	while (send(ends[0], buf.data, 1, MSG_DONTWAIT) == 1)
		;
	test_ok(bp_ring_send(f->ring, ends[0], &start, 0, 2));
	submit_from_a_passing_thread(f);
	while (recv(ends[1], drained, sizeof(drained), MSG_DONTWAIT) > 0)
		;
	test_equal(io_expect(f, 2).buf.size, 100);

	/* Reads of a file that is not cached are resumed by the thread, when the pages come. */
	const int file = io_direct_file(f, STREAM_BYTES, 3);

	test_ok(fcntl(file, F_SETFL, 0));
	test_ok(fdatasync(file));
	test_ok(posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED));
	test_ok(bp_ring_read(f->ring, file, &buf, 0, 0, 3));
	submit_from_a_passing_thread(f);
	test_equal(io_expect(f, 3).buf.size, STREAM_BYTES);
	test_true(test_verify(buf.data, STREAM_BYTES, 3));
	io_release(f, buf);
}
