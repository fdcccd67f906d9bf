/*
 * Plays a few connections against a whole daemon in this process. The input is a series of
 *
 *   action:6 | connection:2,  and for a packet then  length, bytes
 *
 * Afterwards every slot must be free again, every descriptor closed and the region sound.
 */
#include <fcntl.h>

#include "daemon/pool/departures.h"
#include "daemon/server.h"
#include "proto/wire.h"
#include "shm/audit/audit.h"
#include "tests/fuzz/fuzz.h"

#define N_PEERS 4U

enum action {
	SEND,
	SEND_WITH_DESCRIPTOR,
	RESUME, /* the slot of the next connection: no fuzzer would guess the region's id */
	CLOSE_SOCKET,
	DROP_LEASE,
	N_ACTIONS
};

struct peer {
	int fd;
	struct bp_wire_fds lease;
	uint32_t token;
};

static struct bp_server server;

/* $BUFPOOL_SOCKET says where the server may put its socket, which is never used. */
static void start(void)
{
	static const char *const args[] = { "bufpoold", "--size=128K", "--max-order=2",
					    "--arenas=1", "--max-clients=3" };
	struct bp_config_request request;
	struct bp_config_error error;

	fuzz_require(getenv("BUFPOOL_SOCKET"));
	fuzz_require(bp_config_load(&server.config, BP_ARRAY_SIZE(args), (char *const *)args,
				    &request, &error) == 0);
	fuzz_require(bp_server_start(&server) == 0);
	bp_listener_remove(&server.listener);
}

static void run_until_idle(void)
{
	int r;

	do
		r = sd_event_run(server.event, 0);
	while (r > 0);
	fuzz_require(r == 0);
}

static void connect_peer(struct peer *peer)
{
	int ends[2];

	if (peer->fd >= 0)
		return;
	fuzz_require(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) == 0);
	fuzz_require(bp_acceptor_admit(&server.acceptor, ends[0]) == 0);
	peer->fd = ends[1];
}

static void send_packet(const struct peer *peer, const uint8_t *bytes, size_t size, bool with_fd)
{
	union {
		struct cmsghdr part;
		char bytes[CMSG_SPACE(sizeof(int))];
	} control = { .part = { CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS } };
	const struct msghdr packet = {
		.msg_iov = &(struct iovec){ (void *)bytes, size },
		.msg_iovlen = 1,
		.msg_control = &control,
		.msg_controllen = with_fd ? sizeof(control) : 0,
	};

	memcpy(CMSG_DATA(&control.part), &peer->fd, sizeof(int));
	fuzz_require(sendmsg(peer->fd, &packet, MSG_NOSIGNAL) >= 0 || errno == EPIPE);
}

static void send_resume(const struct peer *peer, uint32_t token)
{
	struct bp_identity *identity = &server.storage.identity;
	Bp__Wire__Request request = BP__WIRE__REQUEST__INIT;
	Bp__Wire__Attach attach = BP__WIRE__ATTACH__INIT;

	request.body_case = BP__WIRE__REQUEST__BODY_ATTACH;
	request.attach = &attach;
	attach.protocol = BP_PROTOCOL_VERSION;
	attach.format = BP_FORMAT_VERSION;
	attach.has_region_id = attach.has_token = true;
	attach.region_id = (ProtobufCBinaryData){ sizeof(identity->id), identity->id };
	attach.token = token;
	(void)bp_wire_send(peer->fd, &request.base, NULL);
}

/* Each packet is answered, or ends its connection. */
static void take_reply(struct peer *peer)
{
	struct bp_wire_fds fds;
	ProtobufCMessage *message;

	const int r = bp_wire_receive(peer->fd, &bp__wire__reply__descriptor, &message, &fds);
	if (r < 0) {
		fuzz_require(r == -ECONNRESET);
		bp_closep(&peer->fd);
		return;
	}

	const Bp__Wire__Reply *reply = (const Bp__Wire__Reply *)message;
	fuzz_require(fds.n == (reply->has_token ? 1 : 0) && !(reply->has_token && reply->error));
	if (reply->has_token) {
		bp_wire_fds_close(&peer->lease);
		peer->lease = fds;
		peer->token = reply->token;
	}
	protobuf_c_message_free_unpacked(message, NULL);
}

/* Returns how many bytes the step took. */
static size_t step(struct peer *peers, const uint8_t *data, size_t size)
{
	const enum action action = data[0] / N_PEERS % N_ACTIONS;
	struct peer *peer = &peers[data[0] % N_PEERS];
	size_t used = 1;

	if (action == CLOSE_SOCKET) {
		bp_closep(&peer->fd);
	} else if (action == DROP_LEASE) {
		bp_wire_fds_close(&peer->lease);
	} else if (action == RESUME || size >= 2) {
		connect_peer(peer);
		if (action == RESUME) {
			send_resume(peer, peers[(data[0] + 1U) % N_PEERS].token);
		} else {
			used = BP_MIN(2 + (size_t)data[1], size);
			send_packet(peer, data + 2, used - 2, action == SEND_WITH_DESCRIPTOR);
		}
		run_until_idle();
		take_reply(peer);
	}
	return used;
}

static unsigned count_fds(void)
{
	unsigned n = 0;

	for (int fd = 0; fd < 32; fd++)
		n += fcntl(fd, F_GETFD) >= 0;
	return n;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct peer peers[N_PEERS];

	if (!server.event)
		start();

	const unsigned n_fds = count_fds();
	for (unsigned i = 0; i < N_PEERS; i++)
		peers[i] = (struct peer){ .fd = -1 };
	for (size_t at = 0; at < size;)
		at += step(peers, data + at, size - at);

	for (unsigned i = 0; i < N_PEERS; i++) {
		bp_wire_fds_close(&peers[i].lease);
		bp_closep(&peers[i].fd);
	}
	run_until_idle();
	bp_departures_sweep_fully(&server.table);
	fuzz_require(server.table.n_clients == 0 && server.acceptor.n_unattached == 0);
	/* A thread may still be closing one; a leak ends in libFuzzer's timeout. */
	while (count_fds() != n_fds)
		usleep(100);
	fuzz_require(server.manager.n_damages == 0);
	fuzz_require(bp_audit(&server.manager.region, NULL, NULL) == 0);
	return 0;
}
