#include "daemon/socket/packets.h"

#include "daemon/runtime/loop.h"
#include "util/util.h"

/* Whether the next packet, which stays queued, has ancillary data; or a negative errno. */
static int peek(int socket_fd, int with_credentials)
{
	struct msghdr packet = { 0 };

	setsockopt(socket_fd, SOL_SOCKET, SO_PASSCRED, &with_credentials, sizeof(with_credentials));
	if (recvmsg(socket_fd, &packet, MSG_PEEK | MSG_DONTWAIT) < 0)
		return bp_errno();
	return (packet.msg_flags & MSG_CTRUNC) != 0;
}

int bp_packets_receive(int socket_fd, Bp__Wire__Request **request)
{
	ProtobufCMessage *message;

	int r = peek(socket_fd, false);
	if (r != 0)
		return r < 0 ? r : -EBADMSG;
	r = bp_wire_receive(socket_fd, &bp__wire__request__descriptor, &message, NULL);
	if (r == 0)
		*request = (Bp__Wire__Request *)message;
	return r;
}

static void *close_aside(void *socket_fd)
{
	close((int)(intptr_t)socket_fd);
	return NULL;
}

void bp_packets_close(int socket_fd)
{
	shutdown(socket_fd, SHUT_RDWR);

	/* Every packet has credentials, and nothing else tells an empty one from the end. */
	if (peek(socket_fd, true) == 0 ||
	    bp_thread_spawn(close_aside, (void *)(intptr_t)socket_fd) < 0)
		close(socket_fd);
}
