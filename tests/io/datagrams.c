/* Sockets that keep the bounds of messages: addresses, truncation, and empty messages. */
#include "tests/io/fixture.h"

#define ROOM_BYTES 1000

enum way {
	RECV,
	RECV_REPEAT,
	RECV_FROM,
	RECV_FROM_REPEAT,
	READ,
	READV,
	N_WAYS,
};

static void open_receiver(struct io_fixture *f)
{
	io_open_ring(f, (struct bp_ring_options){ .n_recv_buffers = 2,
						  .recv_buffer_bytes = ROOM_BYTES });
}

static void udp_pair(struct io_fixture *f, int ends[2])
{
	struct sockaddr_in addresses[2];

	for (size_t i = 0; i < 2; i++)
		ends[i] = io_bound_socket(f, SOCK_DGRAM, &addresses[i]);
	for (size_t i = 0; i < 2; i++)
		test_ok(connect(ends[i], (struct sockaddr *)&addresses[!i], sizeof(addresses[0])));
}

static void send_pattern(int fd, size_t bytes, uint64_t key)
{
	uint8_t data[2 * ROOM_BYTES];

	test_fill(data, bytes, key);
	test_equal(send(fd, data, bytes, 0), bytes);
}

static void queue_receive(struct io_fixture *f, int fd, enum way way, struct bp_buf own)
{
	const struct bp_buf parts[] = { io_slice(own, 0, 3), io_slice(own, 3, own.size - 3) };
	const unsigned flags = way == RECV_REPEAT || way == RECV_FROM_REPEAT ? BP_IO_REPEAT : 0;

	if (way == READ)
		test_ok(bp_ring_read(f->ring, fd, &own, BP_IO_STREAM, 0, 1));
	else if (way == READV)
		test_ok(bp_ring_readv(f->ring, fd, parts, 2, BP_IO_STREAM, 0, 1));
	else if (io_stats(f).n_unfinished == 0)
		test_ok((way >= RECV_FROM ? bp_ring_recv_from : bp_ring_recv)(f->ring, fd, flags,
									      1));
}

static void receive_each_size(struct io_fixture *f, int type, enum way way)
{
	const size_t sizes[] = { 10, ROOM_BYTES + 1, 0, ROOM_BYTES, 0, 0, 2 * ROOM_BYTES, 7 };
	const uint32_t more =
		way == RECV_REPEAT || way == RECV_FROM_REPEAT ? BP_COMPLETION_MORE : 0;
	const struct bp_buf own = io_alloc(f, ROOM_BYTES);
	int ends[2];

	if (type == 0)
		udp_pair(f, ends);
	else
		io_unix_pair(f, ends, type);
	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++)
		send_pattern(ends[1], sizes[i], i);
	io_close(f, ends[1]);
	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		queue_receive(f, ends[0], way, own);

		const struct bp_completion done = io_expect(f, 1);

		test_equal(done.buf.size, BP_MIN(sizes[i], ROOM_BYTES));
		test_equal(done.flags,
			   more | (sizes[i] > ROOM_BYTES ? BP_COMPLETION_TRUNCATED : 0));
		test_true(test_verify(way >= READ ? own.data : done.buf.data, done.buf.size, i));
		if (way < READ && sizes[i] == 0)
			test_equal(done.buf.handle, 0);
		else if (way < READ)
			io_release(f, done.buf);
	}
	queue_receive(f, ends[0], way, own);
	if (type == SOCK_SEQPACKET) {
		test_equal(io_expect(f, 1).flags, BP_COMPLETION_EOF);
	} else {
		test_ok(bp_ring_cancel(f->ring, 1));
		io_expect_error(f, 1, -ECANCELED);
	}
	io_close(f, ends[0]);
	io_release(f, own);
}

IO_TEST(test_a_long_message_is_flagged_and_an_empty_one_is_no_end)
{
	open_receiver(f);
	for (enum way way = 0; way < N_WAYS; way++) {
		receive_each_size(f, 0, way);
		receive_each_size(f, SOCK_DGRAM, way);
		receive_each_size(f, SOCK_SEQPACKET, way);
	}
}

IO_TEST(test_a_shutdown_for_reading_is_the_end)
{
	const struct bp_buf own = io_alloc(f, ROOM_BYTES);
	struct bp_completion done;
	int ends[2];
	size_t n;

	open_receiver(f);
	for (enum way way = 0; way < N_WAYS; way++) {
		udp_pair(f, ends);
		queue_receive(f, ends[0], way, own);
		test_equal(bp_ring_wait(f->ring, &done, 1, &n, 0), -EAGAIN);
		test_ok(shutdown(ends[0], SHUT_RD));
		test_equal(io_expect(f, 1).flags, BP_COMPLETION_EOF);
		io_close(f, ends[0]);
		io_close(f, ends[1]);
	}
	io_release(f, own);
}

IO_TEST(test_the_end_comes_after_all_datagrams_even_behind_empty_ones)
{
	const size_t sizes[] = { 0, 0, 100 };
	int ends[2];

	open_receiver(f);
	io_unix_pair(f, ends, SOCK_DGRAM);
	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++)
		send_pattern(ends[1], sizes[i], 1);
	test_ok(shutdown(ends[0], SHUT_RD));
	test_ok(bp_ring_recv(f->ring, ends[0], BP_IO_REPEAT, 1));
	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		const struct bp_completion done = io_expect(f, 1);

		test_true(done.flags == BP_COMPLETION_MORE && done.buf.size == sizes[i]);
		if (done.buf.handle)
			io_release(f, done.buf);
	}
	test_equal(io_expect(f, 1).flags, BP_COMPLETION_EOF);
}

IO_TEST(test_a_server_answers_each_sender)
{
	const size_t sizes[] = { 100, 0, ROOM_BYTES };
	struct sockaddr_in address;
	struct sockaddr_in senders[3];
	int clients[3];
	const int server = io_bound_socket(f, SOCK_DGRAM, &address);

	open_receiver(f);
	for (size_t i = 0; i < 3; i++) {
		clients[i] = io_bound_socket(f, SOCK_DGRAM, &senders[i]);
		test_ok(connect(clients[i], (struct sockaddr *)&address, sizeof(address)));
		send_pattern(clients[i], sizes[i], i);
		test_ok(bp_ring_recv_from(f->ring, server, 0, 1));

		const struct bp_completion done = io_expect(f, 1);

		test_equal(done.peer_size, sizeof(senders[i]));
		test_equal_bytes(done.peer, &senders[i], sizeof(senders[i]));
		test_ok(bp_ring_send_to(f->ring, server, &done.buf, 1, done.peer, done.peer_size,
					i == 2 ? BP_IO_ZERO_COPY : 0, 2));
		if (done.buf.handle)
			io_release(f, done.buf);
		test_ok(bp_ring_submit(f->ring));

		uint8_t answer[2 * ROOM_BYTES];

		test_true(io_is_readable(clients[i], PATIENCE_MS));
		test_equal(recv(clients[i], answer, sizeof(answer), 0), sizes[i]);
		test_true(test_verify(answer, sizes[i], i));
		test_equal(io_expect(f, 2).buf.size, sizes[i]);
	}
}

IO_TEST(test_a_datagram_that_fails_cancels_no_other)
{
	const struct bp_buf buf = io_alloc_filled(f, 70000, 1);
	const struct bp_buf parts[] = { io_slice(buf, 0, 10), io_slice(buf, 10, 90) };
	struct sockaddr_in address;
	const int receiver = io_bound_socket(f, SOCK_DGRAM, &address);
	const int sender = io_keep(f, socket(AF_INET, SOCK_DGRAM, 0));
	const struct sockaddr *to = (const struct sockaddr *)&address;
	uint8_t seen[200];

	test_ok(bp_ring_send_to(f->ring, sender, &buf, 1, to, sizeof(address), 0, 1));
	test_ok(bp_ring_send_to(f->ring, sender, parts, 2, NULL, 0, 0, 2));
	test_ok(bp_ring_send_to(f->ring, sender, parts, 2, to, sizeof(address), 0, 3));
	io_expect_error(f, 1, -EMSGSIZE);
	io_expect_error(f, 2, -EDESTADDRREQ);
	io_expect(f, 3);
	test_equal(recv(receiver, seen, sizeof(seen), 0), 100);
	test_true(test_verify(seen, 100, 1));

	test_equal(bp_ring_send_to(f->ring, sender, parts, 2, to, 0, 0, 0), -EINVAL);
	test_equal(bp_ring_send_to(f->ring, sender, parts, 2, NULL, sizeof(address), 0, 0),
		   -EINVAL);
	test_equal(bp_ring_send_to(f->ring, sender, parts, 2, NULL, 0, BP_IO_FILL, 0), -EINVAL);
	test_equal(bp_ring_recv_from(f->ring, receiver, 0, 0), -EINVAL);
	io_release(f, buf);
}
