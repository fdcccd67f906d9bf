/* I/O, in which the kernel reads and writes buffers unseen. */
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/checkers/scenario.h"

#define TEXT "some bytes"

static struct bp_completion complete(bp_ring *ring)
{
	struct bp_completion completion;
	size_t n;

	must(bp_ring_wait(ring, &completion, 1, &n, TIMEOUT_MS));
	must(completion.error);
	return completion;
}

static void transfer(uint32_t flags)
{
	const struct bp_ring_options options = { .flags = flags, .n_recv_buffers = 2 };
	struct bp_buf out = make(sizeof(TEXT)), in = make(sizeof(TEXT));
	bp_ring *ring;
	int ends[2];

	must(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends));
	must(bp_ring_open(pool, &options, sizeof(options), &ring));
	memcpy(out.data, TEXT, sizeof(TEXT));

	must(bp_ring_write(ring, ends[0], &out, BP_IO_STREAM, 0, 0));
	complete(ring);
	must(bp_ring_read(ring, ends[1], &in, BP_IO_STREAM, BP_IO_FILL, 0));
	complete(ring);
	must(strcmp(in.data, TEXT));
	consume(&in);

	/* The operation has a reference of its own, until it completes. */
	must(bp_ring_send(ring, ends[0], &out, 0, 0));
	must(bp_release(pool, out.handle));
	complete(ring);
	forbidden(out.data);

	must(bp_ring_recv(ring, ends[1], 0, 0));
	in = complete(ring).buf;
	must(strcmp(in.data, TEXT));
	consume(&in);
	forbidden(in.data);

	bp_ring_close(ring);
	close(ends[0]);
	close(ends[1]);
}

SCENARIO(ring_transfers, ONE_THREAD)
{
	transfer(0);
	transfer(BP_RING_NO_FIXED);
	transfer(BP_RING_NO_URING);
}

/* vmsplice(), like O_DIRECT, pins the pages, and so asks whether the mapping may be read. */
SCENARIO(kernel_reads_an_untouched_buffer, ONE_THREAD)
{
	struct bp_buf buf;
	int ends[2];

	must(pipe(ends));
	must(bp_alloc(pool, 1 << 19, &buf));

	const struct iovec last_byte = { (char *)buf.data + buf.size - 1, 1 };
	expect(vmsplice(ends[1], &last_byte, 1, 0), 1);
	close(ends[0]);
	close(ends[1]);
	consume(&buf);
}

/* memcheck must forget what it knew of bytes that io_uring has overwritten. */
SCENARIO(ring_overwrites_unset_bytes, ONE_THREAD)
{
	const struct bp_buf in = make(sizeof(TEXT));
	struct bp_buf parts[] = { in, in };
	void *volatile unset = malloc(sizeof(TEXT));
	bp_ring *ring;
	int ends[2];

	parts[0].size = 1;
	parts[1].data = (char *)in.data + 1;
	parts[1].size--;
	must(unset ? 0 : -ENOMEM);
	memcpy(in.data, unset, sizeof(TEXT));
	free(unset);

	must(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends));
	expect(write(ends[0], TEXT, sizeof(TEXT)), sizeof(TEXT));
	must(bp_ring_open(pool, NULL, 0, &ring));
	must(bp_ring_readv(ring, ends[1], parts, 2, BP_IO_STREAM, BP_IO_FILL, 0));
	complete(ring);
	must(strcmp(in.data, TEXT));
	consume(&in);
	bp_ring_close(ring);
	close(ends[0]);
	close(ends[1]);
}

/* The channel's thread must get to run while this one sleeps in the ring. */
SCENARIO(ring_polls_a_channel, ONE_THREAD)
{
	struct bp_buf buf = make(sizeof(TEXT));
	bp_ring *ring;
	int fd;

	must(bp_ring_open(pool, NULL, 0, &ring));
	must(bp_channel_fd(channel, BP_CHANNEL_MESSAGE, &fd));
	must(bp_ring_poll(ring, fd, POLLIN, 0));
	must(bp_ring_submit(ring));
	must(bp_send(channel, buf.handle, 0));
	expect(complete(ring).value, POLLIN);
	must(bp_recv(channel, &buf, 0));
	consume(&buf);
	bp_ring_close(ring);
}
