/*
 * One table of what a read or write gives on a pipe, a named pipe, a socket or a terminal. Each row
 * runs on each path, on blocking and non-blocking descriptors, with one range and with two.
 */
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>

#include "tests/harness/files.h"
#include "tests/io/fixture.h"

#define RANGE_BYTES 100
#define SENT_BYTES 10

enum kind {
	PIPE = 1,
	FIFO = 2,
	SOCKET = 4,
	TERMINAL = 8,
	PIPES = PIPE | FIFO,
	ANY = PIPES | SOCKET | TERMINAL,
};

enum call {
	READ,
	READ_FILL,
	WRITE,
};

/* What happens to the stream, as a set. */
enum event {
	BYTES_COME = 1,
	FILLS_UP = 2,
	DRAINS = 4,
	PEER_CLOSES = 8,
	WRITER_NEVER_CAME = 16,
	ENDS_SWAP = 32,
	CANCELLED = 64,
};

static const struct row {
	const char *name;
	unsigned kinds;
	enum call call;
	unsigned before; /* the operation is queued */
	unsigned meanwhile; /* it must wait for these, if there are any */
	bool positioned;
	int64_t offset;
	struct {
		size_t bytes;
		int error;
		uint32_t flags;
		bool sigpipe;
	} result;
} table[] = {
	{ "bytes are there", ANY, READ, BYTES_COME, .result = { SENT_BYTES } },
	{ "bytes come later", ANY, READ, .meanwhile = BYTES_COME, .result = { SENT_BYTES } },
	{ "the writer has left", PIPES | SOCKET, READ, PEER_CLOSES,
	  .result.flags = BP_COMPLETION_EOF },
	{ "the writer leaves", PIPES | SOCKET, READ, .meanwhile = PEER_CLOSES,
	  .result.flags = BP_COMPLETION_EOF },
	{ "its bytes outlive the writer", PIPES | SOCKET, READ, BYTES_COME | PEER_CLOSES,
	  .result = { SENT_BYTES } },
	{ "the end cuts a fill short", PIPES | SOCKET, READ_FILL, BYTES_COME, PEER_CLOSES,
	  .result = { SENT_BYTES, .flags = BP_COMPLETION_EOF } },
	{ "no writer ever came", FIFO, READ, WRITER_NEVER_CAME, .result.flags = BP_COMPLETION_EOF },
	{ "a read is cancelled", ANY, READ, .meanwhile = CANCELLED, .result.error = -ECANCELED },
	{ "a read at 0", ANY, READ, BYTES_COME, .positioned = true, .result.error = -ESPIPE },
	{ "a read at 100", ANY, READ, BYTES_COME, .positioned = true, 100,
	  .result.error = -ESPIPE },
	{ "a read from the write end", PIPES, READ, ENDS_SWAP, .result.error = -EBADF },

	{ "there is room", ANY, WRITE, .result = { RANGE_BYTES } },
	{ "room comes later", PIPES | SOCKET, WRITE, FILLS_UP, DRAINS, .result = { RANGE_BYTES } },
	{ "the reader has left", PIPES, WRITE, PEER_CLOSES,
	  .result = { .error = -EPIPE, .sigpipe = true } },
	{ "the reader leaves", PIPES, WRITE, FILLS_UP, PEER_CLOSES,
	  .result = { .error = -EPIPE, .sigpipe = true } },
	{ "the peer has left", SOCKET, WRITE, PEER_CLOSES, .result.error = -EPIPE },
	{ "the peer leaves", SOCKET, WRITE, FILLS_UP, PEER_CLOSES, .result.error = -EPIPE },
	{ "the terminal has hung up", TERMINAL, WRITE, PEER_CLOSES, .result.error = -EIO },
	{ "a write is cancelled", PIPES | SOCKET, WRITE, FILLS_UP, CANCELLED,
	  .result.error = -ECANCELED },
	{ "a write at 0", ANY, WRITE, .positioned = true, .result.error = -ESPIPE },
	{ "a write at 100", ANY, WRITE, .positioned = true, 100, .result.error = -ESPIPE },
	{ "a write to the read end", PIPES, WRITE, ENDS_SWAP, .result.error = -EBADF },
};

struct trial {
	struct io_fixture *f;
	const struct row *row;
	enum kind kind;
	int status_flags;
	bool vectored;
	int fd; /* the ring's end */
	int peer;
	size_t filler_bytes;
};

static void open_stream(struct trial *trial)
{
	struct io_fixture *f = trial->f;
	const bool writes = (trial->row->call == WRITE) != !!(trial->row->before & ENDS_SWAP);
	const int ours = writes || trial->kind == TERMINAL;
	int ends[2];

	if (trial->kind == PIPE)
		io_pipe(f, ends, 0);
	else if (trial->kind == FIFO)
		io_fifo(f, ends);
	else if (trial->kind == SOCKET)
		io_unix_pair(f, ends, SOCK_STREAM);
	else
		io_terminal(f, ends);
	trial->fd = ends[ours];
	trial->peer = ends[!ours];
}

static void open_lonely_fifo(struct trial *trial)
{
	const char *path = PATH_IN(trial->f->daemon, "lonely");
	test_ok(mkfifo(path, 0600));
	trial->fd = io_keep(trial->f, open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC));
	trial->peer = -1;
	test_ok(unlink(path));
}

static void drain(struct trial *trial)
{
	char sink[4096];

	while (trial->filler_bytes > 0) {
		const ssize_t n =
			read(trial->peer, sink, BP_MIN(sizeof(sink), trial->filler_bytes));

		test_true(n > 0);
		trial->filler_bytes -= (size_t)n;
	}
}

static void bring_about(struct trial *trial, unsigned events)
{
	if (events & BYTES_COME)
		io_write_pattern(trial->peer, SENT_BYTES, 1);
	if (events & FILLS_UP)
		trial->filler_bytes = io_fill_up(trial->fd);
	if (events & DRAINS)
		drain(trial);
	if (events & PEER_CLOSES)
		io_close(trial->f, trial->peer);
	if (events & CANCELLED)
		test_ok(bp_ring_cancel(trial->f->ring, 1));
}

static int queue(const struct trial *trial, struct bp_buf buf)
{
	const struct row *row = trial->row;
	const struct bp_buf parts[] = { io_slice(buf, 0, 3), io_slice(buf, 3, buf.size - 3) };
	const int64_t offset = row->positioned ? row->offset : BP_IO_STREAM;
	const unsigned flags = row->call == READ_FILL ? BP_IO_FILL : 0;
	bp_ring *ring = trial->f->ring;

	if (trial->vectored)
		return (row->call == WRITE ? bp_ring_writev : bp_ring_readv)(ring, trial->fd, parts,
									     2, offset, flags, 1);
	return (row->call == WRITE ? bp_ring_write : bp_ring_read)(ring, trial->fd, &buf, offset,
								   flags, 1);
}

static void run_trial(struct trial *trial, const sigset_t *sigpipe)
{
	struct io_fixture *f = trial->f;
	const struct row *row = trial->row;
	const struct bp_buf buf = io_alloc_filled(f, RANGE_BYTES, 2);
	struct bp_completion done;
	size_t n;

	(row->before & WRITER_NEVER_CAME ? open_lonely_fifo : open_stream)(trial);
	test_ok(fcntl(trial->fd, F_SETFL, trial->status_flags));
	bring_about(trial, row->before);
	test_ok(queue(trial, buf));
	if (row->meanwhile)
		test_equal(bp_ring_wait(f->ring, &done, 1, &n, 0), -EAGAIN);
	bring_about(trial, row->meanwhile);
	done = io_next(f);

	const bool signalled = sigtimedwait(sigpipe, NULL, &(struct timespec){ 0 }) == SIGPIPE;

	if (done.buf.size != row->result.bytes || done.error != row->result.error ||
	    done.flags != row->result.flags || signalled != row->result.sigpipe)
		test_fail(
			"%s (kind %d, flags %#x, vectored %d): %zu bytes, error %d, flags %u, SIGPIPE %d",
			row->name, trial->kind, trial->status_flags, trial->vectored, done.buf.size,
			done.error, done.flags, signalled);
	if (row->call != WRITE)
		test_true(test_verify(buf.data, done.buf.size, 1));
	else if (done.buf.size > 0)
		io_read_pattern(trial->peer, RANGE_BYTES, 2);
	test_equal(fcntl(trial->fd, F_GETFL) & O_NONBLOCK, trial->status_flags);
	io_close(f, trial->fd);
	io_close(f, trial->peer);
	io_release(f, buf);
}

IO_TEST(test_every_stream_gives_the_results_of_the_table)
{
	sigset_t sigpipe;
	sigset_t before;

	sigemptyset(&sigpipe);
	sigaddset(&sigpipe, SIGPIPE);
	test_ok(sigprocmask(SIG_BLOCK, &sigpipe, &before));
	for (const struct row *row = table; row < table + BP_ARRAY_SIZE(table); row++)
		for (unsigned kind = PIPE; kind <= TERMINAL; kind <<= 1)
			for (unsigned way = 0; way < 4 && (row->kinds & kind); way++)
				run_trial(&(struct trial){ f, row, kind, way & 1 ? O_NONBLOCK : 0,
							   .vectored = way & 2 },
					  &sigpipe);
	test_ok(sigprocmask(SIG_SETMASK, &before, NULL));
}
