/*
 * A step is one request to the kernel, such as a read or a poll. A ring's operation runs as a
 * series of steps (ring/op.h). A step's arguments and result are those of the io_uring request,
 * even where a plain system call runs it.
 */
#pragma once

#include <sys/queue.h>
#include <sys/socket.h>

#include "client/io/probe.h"
#include "client/io/setup.h"

/* liburing 2.3 ships an io_uring.h from before these flags were added to Linux 6.1. */
#ifndef IORING_SEND_ZC_REPORT_USAGE
#define IORING_SEND_ZC_REPORT_USAGE (1U << 3)
#define IORING_NOTIF_USAGE_ZC_COPIED (1U << 31)
#endif

enum bp_step_kind {
	BP_STEP_NOTHING,
	BP_STEP_READ,
	BP_STEP_WRITE,
	BP_STEP_SEND,
	BP_STEP_SEND_ZERO_COPY,
	BP_STEP_RECV, /* into the step's own ranges */
	BP_STEP_RECV_PROVIDED, /* into one of the ring's receive buffers */
	/* Multishot: a result for each buffer filled, with no sender address. */
	BP_STEP_RECV_REPEAT,
	BP_STEP_ACCEPT,
	BP_STEP_SHUTDOWN,
	BP_STEP_CLOSE,
	BP_STEP_FSYNC,
	BP_STEP_FALLOCATE,
	BP_STEP_CONNECT, /* always a plain system call; -EAGAIN while still connecting */
	BP_STEP_POLL, /* always a plain system call; -EAGAIN if none of `events` is ready */
	BP_STEP_AWAIT, /* sleeps until one of `events` may have come */
	BP_STEP_PAUSE,
};

/* The state of a step inside its engine. */
enum bp_step_stage {
	BP_STEP_QUEUED,
	BP_STEP_ASLEEP, /* handed to io_uring, or waiting in epoll */
	BP_STEP_DECIDED, /* `result` is known, and waits to be taken */
};

/* The memory that the kernel may write to for a step, other than pool buffers. */
struct bp_step_memory {
	struct msghdr header;
	struct sockaddr_storage address;
	/* A copy of `address` for the program, which gets a pointer to it in the completion. */
	struct sockaddr_storage reported;
};

struct bp_step;
TAILQ_HEAD(bp_step_list, bp_step);

/*
 * The steps that wait in epoll for one descriptor. They share one registration, since an epoll set
 * takes each descriptor only once.
 */
struct bp_fd_watch {
	struct bp_step_list steps;
	uint32_t events; /* those registered with epoll; 0 if the descriptor is not in the set */
};

struct bp_step_result {
	struct bp_step *step;
	int32_t value; /* a count, a descriptor, events, or a negative errno */
	uint32_t flags; /* IORING_CQE_F_* */
};

struct bp_step {
	enum bp_step_kind kind;
	int fd;
	enum bp_file_kind file; /* the descriptor's kind, for a read or write on a stream */
	bool direct; /* use a plain system call, where io_uring's result would differ from it */
	bool reports_copy; /* ask the kernel to report whether it copied a zero-copy send */
	struct iovec *ranges;
	uint32_t n_ranges;
	int slot; /* the slot in the ring's table of registered buffers, or negative */
	int64_t offset;
	int64_t length; /* of a fallocate */
	struct __kernel_timespec pause;
	/* The flags of a receive or fsync, the mode of a fallocate, or a shutdown's `how`. */
	int option;
	uint32_t events; /* the poll(2) events that the step waits for */
	/* The size of the address to send, or of the room for one to receive; 0 for none. */
	socklen_t address_size;
	struct bp_step_memory *memory;
	struct bp_fd_watch *watch;

	/* The rest belongs to the engine. */
	enum bp_step_stage stage;
	TAILQ_ENTRY(bp_step) link;
	struct bp_step_result result;
};

/*
 * Fills in the step's msghdr for sendmsg(2) or recvmsg(2), and returns it. Call it before every
 * try, because recvmsg(2) overwrites some of the fields.
 */
static inline struct msghdr *bp_step_header(const struct bp_step *step)
{
	struct bp_step_memory *memory = step->memory;

	memory->header = (struct msghdr){
		.msg_name = step->address_size ? &memory->address : NULL,
		.msg_namelen = step->address_size,
		.msg_iov = step->ranges,
		.msg_iovlen = step->n_ranges,
	};
	return &memory->header;
}

static inline struct sockaddr *bp_step_address(const struct bp_step *step)
{
	return (struct sockaddr *)&step->memory->address;
}
