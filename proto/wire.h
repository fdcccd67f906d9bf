/* Framing and descriptor passing. No call blocks or raises SIGPIPE; each retries on EINTR. */
#pragma once

#include <stddef.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "proto/bufpool.pb-c.h"

#define BP_PROTOCOL_VERSION 1U
#define BP_WIRE_BYTES_MAX 1024U
#define BP_WIRE_FDS_MAX 3U

struct bp_wire_fds {
	int fd[BP_WIRE_FDS_MAX];
	size_t n;
};

/* -ENAMETOOLONG if the path does not fit, -EINVAL if it is empty. */
int bp_wire_address(const char *path, struct sockaddr_un *address, socklen_t *length);

/* `fds` may be NULL. -EAGAIN if the peer is not reading. */
int bp_wire_send(int socket_fd, const ProtobufCMessage *message, const struct bp_wire_fds *fds);

/*
 * Receives one message, for protobuf_c_message_free_unpacked(). -EAGAIN: none yet. -ECONNRESET:
 * the peer has gone. -EMSGSIZE: too long. -EBADMSG: malformed, or with descriptors when `fds` is
 * NULL. -EMFILE: its descriptors found no room. On failure no descriptor is left open.
 */
int bp_wire_receive(int socket_fd, const ProtobufCMessageDescriptor *type,
		    ProtobufCMessage **message, struct bp_wire_fds *fds);

void bp_wire_fds_close(struct bp_wire_fds *fds);
