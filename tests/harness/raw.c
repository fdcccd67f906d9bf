#include "tests/harness/raw.h"

#include <poll.h>

#include "shm/region/clients.h"

int raw_connect(const struct test_daemon *daemon)
{
	const int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
	struct sockaddr_un address;
	socklen_t length;

	test_ok(bp_wire_address(daemon->socket, &address, &length));
	test_true(fd >= 0 && connect(fd, &address, length) == 0);
	return fd;
}

/* It differs between connections, and needs no memory. */
static uint64_t serial_of(int fd)
{
	return UINT64_MAX - (uint64_t)fd;
}

static int await_reply(int fd, struct raw_client *attaching)
{
	struct bp_wire_fds fds = { .n = 0 };
	ProtobufCMessage *message;

	test_equal(poll(&(struct pollfd){ .fd = fd, .events = POLLIN }, 1, -1), 1);

	const int r = bp_wire_receive(fd, &bp__wire__reply__descriptor, &message, &fds);
	if (r < 0)
		return r;

	const Bp__Wire__Reply reply = *(Bp__Wire__Reply *)message;
	protobuf_c_message_free_unpacked(message, NULL);
	test_true(reply.serial == serial_of(fd));
	test_equal(fds.n > 0, attaching && reply.error == 0);
	if (attaching && fds.n > 0) {
		attaching->lease = fds;
		attaching->token = reply.token;
		test_ok(bp_identity_read(&attaching->identity, fds.fd[0]));
	}
	return -(int)reply.error;
}

int raw_await_reply(int fd)
{
	return await_reply(fd, NULL);
}

static int send_request(int fd, Bp__Wire__Request *request)
{
	request->serial = serial_of(fd);
	return bp_wire_send(fd, &request->base, NULL);
}

static int ask(int fd, Bp__Wire__Request *request, struct raw_client *attaching)
{
	return send_request(fd, request) < 0 ? -ECONNRESET : await_reply(fd, attaching);
}

Bp__Wire__Attach raw_greeting(void)
{
	Bp__Wire__Attach attach = BP__WIRE__ATTACH__INIT;

	attach.protocol = BP_PROTOCOL_VERSION;
	attach.format = BP_FORMAT_VERSION;
	return attach;
}

static Bp__Wire__Request request_of(Bp__Wire__Request__BodyCase body_case)
{
	Bp__Wire__Request request = BP__WIRE__REQUEST__INIT;

	request.body_case = body_case;
	return request;
}

int raw_greet(struct raw_client *client, Bp__Wire__Attach *attach)
{
	Bp__Wire__Request request = request_of(BP__WIRE__REQUEST__BODY_ATTACH);

	request.attach = attach;
	return ask(client->fd, &request, client);
}

static int enter(const struct test_daemon *daemon, struct raw_client *client,
		 Bp__Wire__Attach *attach)
{
	*client = (struct raw_client){ .fd = raw_connect(daemon) };

	const int r = raw_greet(client, attach);
	if (r < 0)
		raw_await_hangup(bp_steal_fd(&client->fd));
	return r;
}

int raw_attach(const struct test_daemon *daemon, struct raw_client *client)
{
	Bp__Wire__Attach attach = raw_greeting();

	return enter(daemon, client, &attach);
}

int raw_resume(const struct test_daemon *daemon, const struct raw_client *client,
	       struct raw_client *resumed)
{
	struct bp_identity identity = client->identity;
	Bp__Wire__Attach attach = raw_greeting();

	attach.has_region_id = attach.has_token = true;
	attach.region_id = (ProtobufCBinaryData){ sizeof(identity.id), identity.id };
	attach.token = client->token;
	return enter(daemon, resumed, &attach);
}

int raw_grow(int fd)
{
	Bp__Wire__Request request = request_of(BP__WIRE__REQUEST__BODY_GROW);

	request.grow = &(Bp__Wire__Grow)BP__WIRE__GROW__INIT;
	return ask(fd, &request, NULL);
}

int raw_trim(int fd)
{
	Bp__Wire__Request request = request_of(BP__WIRE__REQUEST__BODY_TRIM);

	request.trim = &(Bp__Wire__Trim)BP__WIRE__TRIM__INIT;
	return ask(fd, &request, NULL);
}

int raw_settle(int fd)
{
	Bp__Wire__Request request = request_of(BP__WIRE__REQUEST__BODY_SETTLE);

	request.settle = &(Bp__Wire__Settle)BP__WIRE__SETTLE__INIT;
	return ask(fd, &request, NULL);
}

void raw_send_huge(int fd, uint64_t size)
{
	Bp__Wire__Request request = request_of(BP__WIRE__REQUEST__BODY_HUGE);

	request.huge = &(Bp__Wire__Huge)BP__WIRE__HUGE__INIT;
	request.huge->size = size;
	test_ok(send_request(fd, &request));
}

int raw_huge(int fd, uint64_t size)
{
	raw_send_huge(fd, size);
	return raw_await_reply(fd);
}

int raw_nothing(int fd)
{
	Bp__Wire__Request request = request_of(BP__WIRE__REQUEST__BODY__NOT_SET);

	return ask(fd, &request, NULL);
}

void raw_await_hangup(int fd)
{
	test_equal(poll(&(struct pollfd){ .fd = fd }, 1, -1), 1);
	close(fd);
}

void raw_close(struct raw_client *client)
{
	bp_wire_fds_close(&client->lease);
	bp_closep(&client->fd);
}

void raw_map(const struct raw_client *client, struct bp_region *region)
{
	test_ok(bp_region_map(region, &client->identity, client->lease.fd[0],
			      client->lease.n > 1 ? client->lease.fd[1] : -1));
}

bool raw_attached(const struct bp_region *region, uint32_t token)
{
	struct bp_client_info info;

	return bp_client_read(region, bp_token_slot(token), &info) && info.token == token;
}
