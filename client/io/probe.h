/*
 * Questions to the kernel about a caller's descriptor: its kind of file, and its state. The answers
 * decide how a ring moves bytes through it without blocking.
 */
#pragma once

#include <stdbool.h>

enum bp_file_kind {
	BP_FILE_UNKNOWN, /* the kernel has not been asked yet */
	BP_FILE_STORAGE, /* a regular file or a block device */
	BP_FILE_PIPE, /* an anonymous pipe or a FIFO */
	BP_FILE_SOCKET,
	BP_FILE_TERMINAL,
	BP_FILE_OTHER, /* any other device, an eventfd, or no open descriptor at all */
};

/* Asks the kernel what kind of file `fd` is. Never gives BP_FILE_UNKNOWN. */
enum bp_file_kind bp_probe_kind(int fd);

/* Whether pread(2) and pwrite(2) work on the descriptor, rather than give ESPIPE. */
bool bp_probe_takes_offsets(int fd);

/* The socket's type, such as SOCK_STREAM, or a negative errno. */
int bp_probe_socket_type(int fd);

/* Whether a socket preserves message boundaries. */
bool bp_probe_has_messages(int fd);

/* Whether a socket has bytes to send that its peer has not acknowledged yet. */
bool bp_probe_has_unacknowledged(int fd);

/* Whether a socket has no bytes queued, and can get no more. */
bool bp_probe_is_drained(int fd);

/*
 * Whether a receive that gave 0 bytes met the end of the input, rather than an empty message. The
 * kernel reports both alike, so an empty message counts as the end if the socket is shut down and
 * has no more bytes queued.
 */
bool bp_probe_has_ended(int fd);

/* The `revents` of poll(2) at this moment, or a negative errno. */
int bp_probe_events(int fd, unsigned events);
