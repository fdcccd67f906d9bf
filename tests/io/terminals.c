/* Terminals and other devices. A call that blocked on one would hang these tests. */
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <termios.h>

#include "tests/io/fixture.h"

#define MORE_THAN_FITS (256 * BP_KIB + 1)

static void write_past_a_stall(struct io_fixture *f, int fd, int peer)
{
	const struct bp_buf buf = io_alloc_filled(f, MORE_THAN_FITS, 1);

	test_ok(bp_ring_write(f->ring, fd, &buf, BP_IO_STREAM, 0, 1));
	io_release(f, buf);
	io_expect_nothing(f);
	test_equal(fcntl(fd, F_GETFL) & O_NONBLOCK, 0);

	const pid_t reader = io_fork_reader(peer, MORE_THAN_FITS, 1);

	test_equal(io_expect(f, 1).buf.size, MORE_THAN_FITS);
	test_join(reader);
}

IO_TEST(test_a_terminal_that_nobody_reads_does_not_block_a_wait)
{
	int ends[2];

	io_terminal(f, ends);
	write_past_a_stall(f, ends[1], ends[0]);
	write_past_a_stall(f, ends[0], ends[1]);
}

static int write_to_the_controlling_terminal(void *argument)
{
	struct io_fixture *f = argument;
	int ends[2];

	f->ring = NULL;
	io_connect(f);
	io_open_ring(f, (struct bp_ring_options){ 0 });
	io_terminal(f, ends);
	test_true(setsid() > 0);
	test_ok(ioctl(ends[1], TIOCSCTTY, 0));
	write_past_a_stall(f, io_keep(f, open("/dev/tty", O_WRONLY | O_CLOEXEC)), ends[0]);
	bp_close(f->pool);
	return 0;
}

IO_TEST(test_nor_does_the_controlling_terminal)
{
	test_join(test_fork(write_to_the_controlling_terminal, f));
	test_await_live(f->pool, 0);
}

IO_TEST(test_a_write_to_a_stopped_terminal_times_out)
{
	const struct bp_buf buf = io_alloc_filled(f, 100, 1);
	int ends[2];

	io_terminal(f, ends);
	test_ok(tcflow(ends[1], TCOOFF));
	test_ok(bp_ring_write(f->ring, ends[1], &buf, BP_IO_STREAM, 0, 1));
	test_ok(bp_ring_set_timeout(f->ring, 1, 1));
	io_expect_error(f, 1, -ETIMEDOUT);

	test_ok(bp_ring_write(f->ring, ends[1], &buf, BP_IO_STREAM, 0, 2));
	io_expect_nothing(f);
	test_ok(tcflow(ends[1], TCOON));
	io_expect(f, 2);
	io_read_pattern(ends[0], 100, 1);
	test_true(!io_is_readable(ends[0], 0));
	io_release(f, buf);
}

IO_TEST(test_a_device_takes_an_offset_only_if_pread_does)
{
	const int zero = io_keep(f, open("/dev/zero", O_RDONLY | O_CLOEXEC));
	const int counter = io_keep(f, eventfd(0, EFD_CLOEXEC));
	const struct bp_buf buf = io_alloc_filled(f, sizeof(eventfd_t), 1);

	test_ok(bp_ring_read(f->ring, zero, &buf, 100, 0, 1));
	test_equal(io_expect(f, 1).buf.size, buf.size);
	test_equal(*(eventfd_t *)buf.data, 0);

	test_ok(bp_ring_read(f->ring, counter, &buf, 0, 0, 2));
	io_expect_error(f, 2, -ESPIPE);
	test_ok(bp_ring_read(f->ring, counter, &buf, BP_IO_STREAM, 0, 3));
	io_expect_nothing(f);
	test_ok(eventfd_write(counter, 7));
	io_expect(f, 3);
	test_equal(*(eventfd_t *)buf.data, 7);
	io_release(f, buf);
}
