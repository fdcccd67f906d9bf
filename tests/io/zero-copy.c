/* Zero-copy sends of frames that are larger than the limit on locked memory. */
#include <sys/resource.h>
#include <sys/socket.h>

#include "client/io/ring/ring.h"
#include "tests/io/fixture.h"

#define LIMIT_BYTES (8 * BP_MIB)
#define FRAME_BYTES 12441600U /* 3840 by 2160 pixels of 12 bits */

static void start(struct io_fixture *f)
{
	struct rlimit ours;

	io_need_uring();
	test_ok(getrlimit(RLIMIT_MEMLOCK, &ours));
	if (getuid() != 0 || ours.rlim_max < LIMIT_BYTES)
		test_skip("only root can be a user that has 8 MiB to lock by itself");
	test_daemon_start(f->daemon, "--size", "64M", NULL);
}

/* In a child. */
static void open_limited_ring(struct io_fixture *f)
{
	io_connect(f);
	io_limit_locked_memory(LIMIT_BYTES);
	io_open_ring(f, (struct bp_ring_options){ 0 });
}

/* With the kernel's own buffer sizes, which grow to 4 MiB. */
static void roomy_tcp_pair(struct io_fixture *f, int ends[2])
{
	struct sockaddr_in address;
	const int listener = io_bound_socket(f, SOCK_STREAM, &address);

	test_ok(listen(listener, 1));
	ends[0] = io_keep(f, socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
	test_ok(connect(ends[0], (struct sockaddr *)&address, sizeof(address)));
	ends[1] = io_keep(f, accept4(listener, NULL, NULL, SOCK_CLOEXEC));
	io_close(f, listener);
}

/* Loopback copies whatever the kernel accepts, so only a refusal shows in these figures. */
static void assert_never_refused(struct io_fixture *f)
{
	const struct bp_io_stats stats = io_stats(f);

	test_equal(stats.zero_copy_transfers, stats.fixed_transfers + stats.unregistered_transfers);
	test_equal(stats.copy_error, 0);
}

static int send_frames(void *argument)
{
	struct io_fixture *f = argument;
	int ends[2];

	open_limited_ring(f);
	roomy_tcp_pair(f, ends);

	const struct bp_buf frame = io_alloc_filled(f, 2 * FRAME_BYTES, 1);
	const struct bp_buf parts[] = {
		io_slice(frame, 0, 100),
		io_slice(frame, 100, FRAME_BYTES - 200),
		io_slice(frame, FRAME_BYTES - 100, 100),
	};
	pid_t reader = io_fork_reader(ends[1], frame.size, 1);

	test_ok(bp_ring_send(f->ring, ends[0], &frame, BP_IO_ZERO_COPY, 1));
	test_equal(io_expect(f, 1).buf.size, frame.size);
	test_join(reader);

	reader = io_fork_reader(ends[1], FRAME_BYTES, 1);
	test_ok(bp_ring_send_to(f->ring, ends[0], parts, BP_ARRAY_SIZE(parts), NULL, 0,
				BP_IO_ZERO_COPY, 2));
	test_equal(io_expect(f, 2).buf.size, FRAME_BYTES);
	test_join(reader);
	assert_never_refused(f);
	test_equal(io_stats(f).reason, BP_IO_REASON_NONE);
	return 0;
}

IO_TEST_ALONE(test_frames_above_the_limit_go_in_pieces)
{
	start(f);
	test_join(test_fork(send_frames, f));
}

/* Has another ring of this user lock all but `free_bytes` of the limit. */
static bp_ring *lock_memory(struct io_fixture *f, size_t free_bytes)
{
	static const struct bp_ring_options options = { .max_registered_bytes = BP_GIB };
	const struct bp_buf buf = io_alloc(f, LIMIT_BYTES - free_bytes);
	bp_ring *own = f->ring, *other;

	test_ok(bp_ring_open(f->pool, &options, sizeof(options), &other));
	f->ring = other;
	io_read_back(f, io_file(f, buf.size, 2), buf, 2);
	test_equal(io_stats(f).registered_bytes, buf.size);
	f->ring = own;
	return other;
}

static int send_to_a_slow_peer(void *argument)
{
	struct io_fixture *f = argument;
	struct bp_completion done;
	int ends[2];

	/* The socket takes more than the limit has left. Only root can make sure of that. */
	roomy_tcp_pair(f, ends);
	(void)setsockopt(ends[0], SOL_SOCKET, SO_SNDBUFFORCE, &(int){ FRAME_BYTES }, sizeof(int));
	open_limited_ring(f);
	lock_memory(f, 6 * BP_MIB);

	const struct bp_buf frame = io_alloc_filled(f, FRAME_BYTES, 1);

	/* Far longer than a send waits for memory that others hold. */
	test_ok(bp_ring_send(f->ring, ends[0], &frame, BP_IO_ZERO_COPY, 1));
	test_equal(bp_ring_wait(f->ring, &done, 1, &(size_t){ 0 }, 200), -ETIMEDOUT);

	const pid_t reader = io_fork_reader(ends[1], frame.size, 1);

	test_equal(io_expect(f, 1).buf.size, frame.size);
	test_join(reader);
	assert_never_refused(f);
	return 0;
}

IO_TEST_ALONE(test_a_send_waits_for_its_own_pieces)
{
	start(f);
	test_join(test_fork(send_to_a_slow_peer, f));
}

static void send_frame(struct io_fixture *f, const int ends[2], struct bp_buf frame)
{
	const pid_t reader = io_fork_reader(ends[1], frame.size, 1);

	test_ok(bp_ring_send(f->ring, ends[0], &frame, BP_IO_ZERO_COPY, 1));
	test_equal(io_expect(f, 1).buf.size, frame.size);
	test_join(reader);
}

static int send_without_locked_memory(void *argument)
{
	struct io_fixture *f = argument;
	int ends[2];

	open_limited_ring(f);

	/* What is left is less than a piece. */
	bp_ring *other = lock_memory(f, 2 * BP_MIB);
	const struct bp_buf frame = io_alloc_filled(f, 3 * BP_MIB, 1);

	test_ok(setrlimit(RLIMIT_MEMLOCK,
			  &(struct rlimit){ 6 * BP_MIB + BP_MIB / 2, LIMIT_BYTES }));
	roomy_tcp_pair(f, ends);
	send_frame(f, ends, frame);

	const struct bp_io_stats stats = io_stats(f);

	test_equal(stats.copied_sends, 1);
	test_equal(stats.copy_reason, BP_IO_REASON_MEMLOCK);
	test_equal(stats.copy_error, -ENOMEM);
	test_true(strstr(stats.copy_reason_text, "locked-memory"));
	test_equal(stats.reason, BP_IO_REASON_MEMLOCK);
	test_equal(stats.zero_copy_transfers, 0);

	bp_ring_close(other);
	send_frame(f, ends, frame);
	test_true(io_stats(f).zero_copy_transfers >= 3);
	return 0;
}

IO_TEST_ALONE(test_a_send_is_copied_and_counted_while_others_hold_the_memory)
{
	start(f);
	test_join(test_fork(send_without_locked_memory, f));
}

static struct bp_io_stats send_a_little(struct io_fixture *f, int fd, unsigned flags)
{
	const struct bp_buf buf = io_alloc_filled(f, 1000, 1);

	test_ok(bp_ring_send(f->ring, fd, &buf, flags, 1));
	io_expect(f, 1);
	io_release(f, buf);
	return io_stats(f);
}

IO_TEST_ALONE(test_every_copy_has_its_reason)
{
	int tcp[2], local[2];

	io_need_uring();
	test_daemon_start(f->daemon, "--size", "16M", NULL);
	io_connect(f);
	io_tcp_pair(f, tcp);
	io_unix_pair(f, local, SOCK_STREAM);
	io_open_ring(f, (struct bp_ring_options){ 0 });
	test_equal(send_a_little(f, tcp[0], 0).copied_sends, 0);

	struct bp_io_stats stats = send_a_little(f, tcp[0], BP_IO_ZERO_COPY);

	io_need_locked_memory(stats);
	if (f->ring->zero_copy.unreported) {
		print_message("skipped in part: this kernel does not report its own copies\n");
	} else {
		test_equal(stats.copied_sends, 1);
		test_equal(stats.copy_reason, BP_IO_REASON_ROUTE);
	}
	test_equal(stats.reason, BP_IO_REASON_NONE);

	const uint64_t n_before = stats.copied_sends;

	stats = send_a_little(f, local[0], BP_IO_ZERO_COPY);
	test_equal(stats.copied_sends, n_before + 1);
	test_equal(stats.copy_reason, BP_IO_REASON_KERNEL);
	test_equal(stats.copy_error, -EOPNOTSUPP);

	io_open_ring(f, (struct bp_ring_options){ .flags = BP_RING_NO_URING });
	stats = send_a_little(f, tcp[0], BP_IO_ZERO_COPY);
	test_equal(stats.copied_sends, 1);
	test_equal(stats.copy_reason, BP_IO_REASON_OPTIONS);
}
