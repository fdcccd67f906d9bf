/*
 * Random mixtures of operations, cancels and timeouts on a few streams. Whatever the timing, each
 * operation completes once, and the peer gets exactly the bytes that the completions report.
 */
#include <poll.h>

#include "tests/io/fixture.h"

#define N_ROUNDS 30
#define N_STREAMS 3
#define N_OPS 48
#define STREAM_BYTES (4 * BP_MIB) /* more than N_OPS writes can take */
#define MAX_WRITE_BYTES 80000

struct stream {
	int fd;
	int peer;
	size_t queued_bytes;
	size_t reported_bytes;
	size_t seen_bytes;
	bool failed; /* the program has seen a write fail, and so queues no more */
	bool closing;
};

struct mixture {
	struct io_fixture *f;
	uint64_t *random;
	struct bp_buf source;
	struct stream streams[N_STREAMS];
	struct {
		struct stream *stream;
		size_t bytes; /* of a write */
		bool unfinished;
	} ops[N_OPS + N_STREAMS];
	size_t n_ops;
};

static size_t below(struct mixture *mixture, size_t limit)
{
	return test_random(mixture->random) % limit;
}

static uint64_t new_tag(struct mixture *mixture, struct stream *stream, size_t bytes)
{
	mixture->ops[mixture->n_ops].stream = stream;
	mixture->ops[mixture->n_ops].bytes = bytes;
	mixture->ops[mixture->n_ops].unfinished = true;
	return mixture->n_ops++;
}

static void queue_write(struct mixture *mixture, struct stream *stream)
{
	const size_t bytes = 1 + below(mixture, MAX_WRITE_BYTES);
	const size_t cut = below(mixture, bytes);
	const struct bp_buf whole = io_slice(mixture->source, stream->queued_bytes, bytes);
	const struct bp_buf parts[] = { io_slice(whole, 0, cut),
					io_slice(whole, cut, bytes - cut) };
	const uint64_t tag = new_tag(mixture, stream, bytes);

	stream->queued_bytes += bytes;
	if (below(mixture, 2))
		test_ok(bp_ring_write(mixture->f->ring, stream->fd, &whole, BP_IO_STREAM, 0, tag));
	else
		test_ok(bp_ring_writev(mixture->f->ring, stream->fd, parts, 2, BP_IO_STREAM, 0,
				       tag));
}

static void queue_close(struct mixture *mixture, struct stream *stream)
{
	if (!stream->closing)
		test_ok(bp_ring_close_fd(mixture->f->ring, stream->fd,
					 new_tag(mixture, stream, 0)));
	stream->closing = true;
}

/* A hole would show as bytes from further on in the source. Returns what read(2) did. */
static ssize_t read_peer(struct mixture *mixture, struct stream *stream)
{
	uint8_t bytes[50000];
	const ssize_t n = read(stream->peer, bytes, sizeof(bytes));

	if (n > 0) {
		test_ok(memcmp(bytes, (uint8_t *)mixture->source.data + stream->seen_bytes,
			       (size_t)n));
		stream->seen_bytes += (size_t)n;
	}
	return n;
}

static void take_completions(struct mixture *mixture, int timeout_ms)
{
	struct bp_completion done[4];
	size_t n = 0;

	bp_ring_wait(mixture->f->ring, done, 1 + below(mixture, 4), &n, timeout_ms);
	for (size_t i = 0; i < n; i++) {
		struct stream *stream = mixture->ops[done[i].tag].stream;
		const size_t bytes = mixture->ops[done[i].tag].bytes;

		test_true(mixture->ops[done[i].tag].unfinished);
		mixture->ops[done[i].tag].unfinished = false;
		if (done[i].error == 0)
			test_equal(done[i].buf.size, bytes);
		else
			test_true(done[i].error == -ECANCELED || done[i].error == -ETIMEDOUT);
		stream->reported_bytes += done[i].buf.size;
		stream->failed |= done[i].error < 0 && bytes > 0;
	}
}

static void act(struct mixture *mixture)
{
	bp_ring *ring = mixture->f->ring;
	struct stream *stream = &mixture->streams[below(mixture, N_STREAMS)];
	const uint64_t tag = mixture->n_ops - below(mixture, BP_MIN(mixture->n_ops, 6) + 1);
	const int found = mixture->ops[tag].unfinished ? 0 : -ENOENT;
	const size_t choice = below(mixture, 100);

	if (choice < 25 && !stream->closing && !stream->failed)
		queue_write(mixture, stream);
	else if (choice < 30 && !stream->closing)
		test_ok(bp_ring_poll(ring, stream->fd, below(mixture, 2) ? POLLIN : POLLOUT,
				     new_tag(mixture, stream, 0)));
	else if (choice < 55)
		read_peer(mixture, stream);
	else if (choice < 57)
		test_equal(bp_ring_cancel(ring, tag), found);
	else if (choice < 62)
		test_equal(bp_ring_set_timeout(ring, tag, (int)below(mixture, 4) - 1), found);
	else if (choice < 63 && !stream->closing)
		test_true(bp_ring_cancel_fd(ring, stream->fd) == 0 || stream->failed ||
			  stream->reported_bytes == stream->queued_bytes);
	else if (choice < 64)
		queue_close(mixture, stream);
	else if (choice < 70)
		test_ok(bp_ring_submit(ring));
	else
		take_completions(mixture, 0);
}

static void open_streams(struct mixture *mixture)
{
	struct io_fixture *f = mixture->f;

	for (size_t i = 0; i < N_STREAMS; i++) {
		int ends[2];

		if (i == 0)
			io_unix_pair(f, ends, SOCK_STREAM);
		else if (i == 1)
			io_fifo(f, ends);
		else
			io_pipe(f, ends, 0);
		mixture->streams[i] = (struct stream){ .fd = dup(ends[1]), .peer = ends[0] };
		test_ok(fcntl(ends[0], F_SETFL, O_NONBLOCK));
		io_close(f, ends[1]);
	}
}

static void finish_streams(struct mixture *mixture)
{
	for (size_t i = 0; i < N_STREAMS; i++)
		queue_close(mixture, &mixture->streams[i]);
	while (io_stats(mixture->f).n_unfinished > 0) {
		bool came = false;

		for (size_t i = 0; i < N_STREAMS; i++)
			came |= read_peer(mixture, &mixture->streams[i]) > 0;
		take_completions(mixture, came ? 0 : 1);
	}
	for (size_t i = 0; i < N_STREAMS; i++) {
		struct stream *stream = &mixture->streams[i];

		do
			test_true(io_is_readable(stream->peer, PATIENCE_MS));
		while (read_peer(mixture, stream) > 0);
		test_equal(stream->seen_bytes, stream->reported_bytes);
		test_true(stream->failed || stream->seen_bytes == stream->queued_bytes);
		io_close(mixture->f, stream->peer);
	}
}

IO_TEST(test_no_mixture_leaves_a_hole_or_loses_a_completion)
{
	const struct bp_buf source = io_alloc_filled(f, STREAM_BYTES, 1);
	uint64_t random = test_seed();

	for (int round = 0; round < N_ROUNDS; round++) {
		struct mixture mixture = { .f = f, .random = &random, .source = source };

		open_streams(&mixture);
		for (int i = 0; i < 10 * N_OPS && mixture.n_ops < N_OPS; i++)
			act(&mixture);
		finish_streams(&mixture);
	}
	io_release(f, source);
}
