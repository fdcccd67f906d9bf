/*
 * Keeps peers' descriptors away from the loop. Whoever drops the last reference to a file waits
 * for its release, which for a lingering TCP socket lasts as long as its sender likes. So a packet
 * with descriptors is never taken from its queue, and a queue is thrown away by another thread.
 */
#pragma once

#include "proto/wire.h"

/* As bp_wire_receive(). After -EBADMSG the socket is fit only for bp_packets_close(). */
int bp_packets_receive(int socket_fd, Bp__Wire__Request **request);

/* The peer sees the end at once; the descriptor may stay open for a moment. */
void bp_packets_close(int socket_fd);
