/* I/O, in which the kernel reads and writes buffers unseen. */
#include <fcntl.h>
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
