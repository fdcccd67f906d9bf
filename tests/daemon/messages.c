/* A client that misbehaves on its socket loses that connection, and nobody loses more. */
#include <fcntl.h>
#include <netinet/in.h>

#include "daemon/socket/acceptor.h"
#include "tests/daemon/support.h"

/* Serial 1 and an empty Trim. */
static const uint8_t trim_packet[] = { 0x08, 0x01, 0x2a, 0x00 };

static struct {
	struct raw_client client;
	unsigned n_fds; /* the daemon's, with the bystander alone */
} bystander;

static int setup(void **state)
{
	test_ok(test_daemon_setup(state));

	struct test_daemon *daemon = *state;
	test_daemon_start(daemon, SMALL_POOL, NULL);
	test_ok(raw_attach(daemon, &bystander.client));
	test_ok(raw_settle(bystander.client.fd));
	bystander.n_fds = proc_count(daemon->pid, "fd");
	return 0;
}

static int teardown(void **state)
{
	const struct test_daemon *daemon = *state;

	test_ok(raw_grow(bystander.client.fd));
	test_eventually(proc_count(daemon->pid, "fd") == bystander.n_fds);
	raw_close(&bystander.client);
	return test_daemon_teardown(state);
}

#define MESSAGE_TEST(name) TEST_CASE(name, setup, teardown, struct test_daemon *daemon)

static void send_packet(int fd, const void *bytes, size_t size)
{
	test_equal(send(fd, bytes, size, MSG_NOSIGNAL), size);
}

/* Once as a connection's first packet, and once after an Attach. */
static void assert_dropped_for(const struct test_daemon *daemon, const void *bytes, size_t size)
{
	const int fd = raw_connect(daemon);
	struct raw_client client;

	send_packet(fd, bytes, size);
	raw_await_hangup(fd);

	test_ok(raw_attach(daemon, &client));
	send_packet(client.fd, bytes, size);
	raw_await_hangup(bp_steal_fd(&client.fd));
	raw_close(&client);
}

MESSAGE_TEST(test_truncated_messages)
{
	/* The serial comes last, so that no prefix is a whole message. */
	static const uint8_t attach[] = { 0x12, 0x04, 0x08, 0x01, 0x10, 0x01, 0x08, 0x81, 0x01 };

	for (size_t size = 0; size < sizeof(attach); size++)
		assert_dropped_for(daemon, attach, size);
	test_true(log_count(daemon, "malformed message") > 0);
}

/* A Trim, padded by a field that no version has. */
static void pad_trim(uint8_t *packet, size_t size)
{
	const size_t n_padding = size - sizeof(trim_packet) - 3;
	const uint8_t field[] = { 0x7a, (uint8_t)(n_padding | 0x80), (uint8_t)(n_padding >> 7) };

	memcpy(packet, trim_packet, sizeof(trim_packet));
	memcpy(packet + sizeof(trim_packet), field, sizeof(field));
}

MESSAGE_TEST(test_message_size_limit)
{
	static uint8_t packet[100000];
	uint8_t reply[16];

	pad_trim(packet, BP_WIRE_BYTES_MAX);
	send_packet(bystander.client.fd, packet, BP_WIRE_BYTES_MAX);
	test_equal(read(bystander.client.fd, reply, sizeof(reply)), 2);
	test_equal_bytes(reply, trim_packet, 2);

	pad_trim(packet, BP_WIRE_BYTES_MAX + 1);
	assert_dropped_for(daemon, packet, BP_WIRE_BYTES_MAX + 1);
	assert_dropped_for(daemon, packet, sizeof(packet));
	test_equal(log_count(daemon, "oversized message"), 4);
}

MESSAGE_TEST(test_random_messages_cannot_flood_the_log)
{
	uint64_t seed = test_seed();
	uint8_t packet[BP_WIRE_BYTES_MAX];

	for (int i = 0; i < 200; i++) {
		const size_t size = 1 + test_random(&seed) % (i % 2 ? sizeof(packet) : 16);
		const int fd = raw_connect(daemon);

		test_fill(packet, size, test_random(&seed));
		send_packet(fd, packet, size);
		raw_await_hangup(fd);
	}
	test_true(log_count(daemon, "muting such lines") > 0);
	test_true(log_count(daemon, "\n") < 100);
}

static void send_with_fds(int fd, size_t size, int passed_fd, size_t n)
{
	struct cmsghdr *part = calloc(1, CMSG_SPACE(n * sizeof(int)));
	const struct msghdr packet = {
		.msg_iov = &(struct iovec){ (void *)trim_packet, size },
		.msg_iovlen = 1,
		.msg_control = part,
		.msg_controllen = CMSG_SPACE(n * sizeof(int)),
	};

	test_true(part);
	*part = (struct cmsghdr){ CMSG_LEN(n * sizeof(int)), SOL_SOCKET, SCM_RIGHTS };
	for (size_t i = 0; i < n; i++)
		memcpy(CMSG_DATA(part) + i * sizeof(int), &passed_fd, sizeof(int));
	test_equal(sendmsg(fd, &packet, 0), size);
	free(part);
}

MESSAGE_TEST(test_stray_descriptors_are_closed)
{
	static const size_t counts[] = { 1, 2, 3, 5, 253 };

	for (size_t i = 0; i < BP_ARRAY_SIZE(counts); i++) {
		struct raw_client client;
		int ends[2];

		test_ok(raw_attach(daemon, &client));
		test_ok(pipe2(ends, O_CLOEXEC));
		send_with_fds(client.fd, sizeof(trim_packet), ends[1], counts[i]);
		close(ends[1]);
		raw_await_hangup(ends[0]);
		raw_await_hangup(bp_steal_fd(&client.fd));
		raw_close(&client);
	}
}

/* Its last close waits an hour, or until `listening_fd` is closed, for data that no one reads. */
static int lingering_socket(int listening_fd)
{
	static const char block[65536];
	const int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), small = 4096;
	struct sockaddr_in address;
	socklen_t length = sizeof(address);

	test_ok(getsockname(listening_fd, &address, &length));
	test_ok(setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &small, sizeof(small)));
	test_ok(connect(fd, &address, length));
	while (send(fd, block, sizeof(block), MSG_DONTWAIT) > 0)
		continue;
	test_ok(setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){ 1, 3600 },
			   sizeof(struct linger)));
	return fd;
}

MESSAGE_TEST(test_stray_descriptor_that_lingers_delays_no_one)
{
	const struct sockaddr_in loopback = { .sin_family = AF_INET,
					      .sin_addr = { htonl(INADDR_LOOPBACK) } };
	bp_cleanup(bp_closep) int listening_fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
	const int small = 4096;

	test_ok(setsockopt(listening_fd, SOL_SOCKET, SO_RCVBUF, &small, sizeof(small)));
	if (bind(listening_fd, &loopback, sizeof(loopback)) < 0 || listen(listening_fd, 4) < 0)
		test_skip("there is no loopback interface");

	/* In the packet that is read, and then behind an empty one, which reads like the end. */
	for (int hidden = 0; hidden < 2; hidden++) {
		const int fd = raw_connect(daemon), passed_fd = lingering_socket(listening_fd);

		pause_daemon(daemon);
		if (hidden)
			send_packet(fd, "", 0);
		send_with_fds(fd, hidden ? 0 : sizeof(trim_packet), passed_fd, 1);
		close(passed_fd);
		test_ok(kill(daemon->pid, SIGCONT));
		raw_await_hangup(fd);
		test_ok(raw_trim(bystander.client.fd));
		/* It does linger: beside the loop's thread and the doorbell's, one still waits. */
		test_true(proc_count(daemon->pid, "task") >= 3);
	}
}

MESSAGE_TEST(test_requests_out_of_turn)
{
	Bp__Wire__Attach attach = raw_greeting();
	const int unattached = raw_connect(daemon), fd = bystander.client.fd;

	test_equal(raw_grow(unattached), -ENOTCONN);
	raw_await_hangup(unattached);

	test_equal(raw_greet(&bystander.client, &attach), -EISCONN);
	test_equal(raw_nothing(fd), -EOPNOTSUPP);
	test_equal(raw_huge(fd, 0), -EINVAL);
	test_equal(raw_huge(fd, 8 * BP_MIB + 1), -E2BIG);
	test_equal(raw_huge(fd, UINT64_MAX), -E2BIG);
}

MESSAGE_TEST(test_client_that_never_reads)
{
	struct raw_client client;
	struct bp_region region;

	test_ok(raw_attach(daemon, &client));
	while (send(client.fd, trim_packet, sizeof(trim_packet), MSG_NOSIGNAL) > 0)
		test_ok(raw_trim(bystander.client.fd));
	test_equal(log_count(daemon, "does not read its replies"), 1);

	raw_map(&client, &region);
	test_ok(raw_settle(bystander.client.fd));
	test_true(raw_attached(&region, client.token));
	bp_region_unmap(&region);
	raw_close(&client);
}

static int flood_the_socket(void *daemon)
{
	const int oldest = raw_connect(daemon);

	for (unsigned i = 0; i < 2 * BP_UNATTACHED_MAX; i++)
		raw_connect(daemon);
	raw_await_hangup(oldest);
	bp_close(test_connect(daemon));

	const pid_t pid = ((struct test_daemon *)daemon)->pid;
	test_true(proc_count(pid, "fd") <= bystander.n_fds + BP_UNATTACHED_MAX + 1);
	return 0;
}

MESSAGE_TEST(test_silent_crowd_displaces_only_its_own)
{
	struct raw_client slow = { .fd = raw_connect(daemon) };
	Bp__Wire__Attach attach = raw_greeting();

	test_join(test_fork(flood_the_socket, daemon));
	test_ok(raw_greet(&slow, &attach));
	test_true(log_count(daemon, "too many connections have not attached") > 0);
	raw_close(&slow);
}

MESSAGE_TEST(test_command_stays_text_in_the_log)
{
	char command[200] = "x\n<0>\033[2J\xff";
	struct raw_client client = { .fd = raw_connect(daemon) };
	Bp__Wire__Attach attach = raw_greeting();

	memset(command + strlen(command), 'y', sizeof(command) - strlen(command));
	attach.has_command = true;
	attach.command = (ProtobufCBinaryData){ sizeof(command), (uint8_t *)command };
	test_ok(raw_greet(&client, &attach));
	send_packet(client.fd, "\xff", 1);
	raw_await_hangup(bp_steal_fd(&client.fd));
	test_equal(log_count(daemon, "(x\\x0a<0>\\x1b[2J\\xffyyyyyyyyyyyyyyyyyyyyyy, pid "), 1);
	raw_close(&client);
}

MESSAGE_TEST(test_client_cannot_resize_or_seal_the_memfd)
{
	const int fd = bystander.client.lease.fd[0];
	struct stat status;

	test_ok(fstat(fd, &status));
	test_true(ftruncate(fd, 0) < 0 && errno == EPERM);
	test_true(ftruncate(fd, status.st_size + 1) < 0 && errno == EPERM);
	test_true(fallocate(fd, 0, status.st_size, 4096) < 0 && errno == EPERM);
	test_true(pwrite(fd, "x", 1, status.st_size) < 0 && errno == EPERM);
	test_true(fcntl(fd, F_ADD_SEALS, F_SEAL_FUTURE_WRITE) < 0 && errno == EPERM);
}

/* Linux reports unread data at a close as ECONNRESET, before what the peer had sent. */
TEST(test_reply_outlives_a_reset)
{
	Bp__Wire__Reply reply = BP__WIRE__REPLY__INIT;
	ProtobufCMessage *message;
	int ends[2];

	test_ok(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends));
	send_packet(ends[0], trim_packet, sizeof(trim_packet));
	test_ok(bp_wire_send(ends[1], &reply.base, NULL));
	close(ends[1]);

	test_ok(bp_wire_receive(ends[0], reply.base.descriptor, &message, NULL));
	protobuf_c_message_free_unpacked(message, NULL);
	test_equal(bp_wire_receive(ends[0], reply.base.descriptor, &message, NULL), -ECONNRESET);
	test_equal(bp_wire_send(ends[0], &reply.base, NULL), -EPIPE);
	close(ends[0]);
}
