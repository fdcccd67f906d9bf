/*
 * Channels: named many-to-many queues of references. Include <bufpool.h> rather than this file.
 *
 * `timeout_ms` is 0 for "do not wait" and -1 for "for ever"; signals do not end a wait. A full or
 * empty channel gives -EAGAIN with timeout 0, and -ETIMEDOUT after a positive one. A removed
 * channel gives -EPIPE. No call needs the daemon.
 */
#ifndef BUFPOOL_CHANNEL_H
#define BUFPOOL_CHANNEL_H

#include <bufpool/pool.h>

#ifdef __cplusplus
extern "C" {
#endif

#define BP_NAME_MAX 255 /* bytes in the name of a channel or buffer; more is -ENAMETOOLONG */
#define BP_CHANNEL_CAPACITY_MAX 65536

typedef struct bp_channel bp_channel;

/*
 * Opens a channel. The first open creates it and fixes its capacity, and the channel then lasts
 * until it is removed. Creating needs the lock on the pool's names, and gives -EBUSY after 5 s if a
 * stopped process holds that lock.
 */
BP_EXPORT int bp_channel_open(bp_pool *pool, const char *name, unsigned capacity,
			      bp_channel **channel);

/* Frees `channel`, which no other thread may be using. Queued messages stay. Accepts NULL. */
BP_EXPORT void bp_channel_close(bp_channel *channel);

/*
 * Removes a channel: releases its queued messages and frees its name. -ENOENT if there is none. It
 * may wait, and give -EBUSY, as bp_channel_open() does.
 */
BP_EXPORT int bp_channel_remove(bp_pool *pool, const char *name);

/* Moves one of the caller's references into the channel; on failure the caller keeps it. */
BP_EXPORT int bp_send(bp_channel *channel, bp_handle handle, int timeout_ms);

/*
 * As bp_send(), but the receiver's `data` and `size` cover only this part of the buffer, and its
 * `capacity` counts from `offset`. -EOVERFLOW if `offset` or `size` is 4 GiB or more.
 */
BP_EXPORT int bp_send_range(bp_channel *channel, bp_handle handle, size_t offset, size_t size,
			    int timeout_ms);

/* Takes the oldest message; its reference becomes the caller's. */
BP_EXPORT int bp_recv(bp_channel *channel, struct bp_buf *buf, int timeout_ms);

/*
 * These send or receive up to `n` messages. They wait only for the first, and then move as many
 * more as they can without waiting. Success means that at least one moved; an error that stopped
 * the rest is left for the next call to report.
 */
BP_EXPORT int bp_send_batch(bp_channel *channel, const bp_handle *handles, size_t n, size_t *n_sent,
			    int timeout_ms);
BP_EXPORT int bp_recv_batch(bp_channel *channel, struct bp_buf *bufs, size_t n, size_t *n_received,
			    int timeout_ms);

enum bp_channel_event {
	BP_CHANNEL_MESSAGE = 0, /* a receive may succeed */
	BP_CHANNEL_ROOM = 1, /* a send may succeed */
};

/*
 * A descriptor for poll or epoll that turns readable on the event, and stays so until a receive
 * (or send) on this object gives -EAGAIN. The channel owns it: do not read or close it. The first
 * call for each event starts a thread, which blocks all signals. Never waits.
 */
BP_EXPORT int bp_channel_fd(bp_channel *channel, enum bp_channel_event event, int *fd);

#ifdef __cplusplus
}
#endif

#endif
