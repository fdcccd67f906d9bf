/* Registration follows the pool as it grows and shrinks. */
#include <sys/eventfd.h>

#include "tests/io/fixture.h"

static void start(struct io_fixture *f, const char *size, const char *max_order, uint64_t max_bytes)
{
	io_need_uring();
	test_daemon_start(f->daemon, "--size", size, "--max-order", max_order, "--arenas", "1",
			  NULL);
	io_connect(f);
	io_open_ring(f, (struct bp_ring_options){ .max_registered_bytes = max_bytes });
}

IO_TEST_ALONE(test_a_chunk_that_came_back_is_registered_anew)
{
	start(f, "2M", "7", 0);
	for (uint64_t round = 1; round <= 3; round++) {
		const int fd = io_file(f, BP_MIB, round);
		const struct bp_buf chunks[] = { io_alloc(f, BP_MIB), io_alloc(f, BP_MIB) };

		for (size_t i = 0; i < 2; i++) {
			io_read_back(f, fd, chunks[i], round);
			io_verify_elsewhere(f, chunks[i], round);
			io_release(f, chunks[i]);
		}
		io_need_locked_memory(io_stats(f));
		test_equal(io_stats(f).fixed_transfers, 2 * round);
		test_true(io_stats(f).registrations > round);
		/* The ring is not called before the chunk is there again. */
		io_trim_to(f, BP_MIB);
	}
	test_between(io_stats(f).registered_bytes, 0, BP_MIB);
}

IO_TEST_ALONE(test_a_huge_buffer_is_cut_at_the_borders)
{
	const size_t bytes = 2 * BP_MIB + 12345;

	start(f, "16M", "8", 0);

	const struct bp_buf buf = io_alloc(f, bytes);
	const uint64_t committed = test_stats(f->pool).committed_bytes;

	io_read_back(f, io_file(f, bytes, 1), buf, 1);
	io_verify_elsewhere(f, buf, 1);
	io_need_locked_memory(io_stats(f));
	test_equal(io_stats(f).fixed_transfers, 3);
	test_equal(io_stats(f).unregistered_transfers, 0);
	/* Registering past its end would commit memory that the pool does not count. */
	test_between(io_stats(f).registered_bytes, bytes, BP_MIN(buf.capacity, committed));
	io_release(f, buf);
	test_eventually(io_stats(f).registered_bytes == 0);
}

IO_TEST_ALONE(test_chunks_smaller_than_a_window_work)
{
	start(f, "4M", "3", 0);

	const struct bp_buf buf = io_alloc(f, 5 * 65536);

	io_read_back(f, io_file(f, buf.size, 1), buf, 1);
	io_need_locked_memory(io_stats(f));
	test_equal(io_stats(f).fixed_transfers, 5);
}

IO_TEST_ALONE(test_buffers_beyond_1_gib_are_fixed_too)
{
	const uint64_t memory = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)getpagesize();

	if (memory < 4 * BP_GIB)
		test_skip("this needs a machine with 4 GiB of memory");
	start(f, "8G", "11", 0);

	const struct bp_buf huge = io_alloc(f, BP_GIB + 4 * BP_MIB);

	io_read_back(f, io_file(f, 2 * BP_MIB, 1), io_slice(huge, BP_GIB - BP_MIB, 2 * BP_MIB), 1);

	const struct bp_buf buf = io_alloc(f, 4096);

	io_read_back(f, io_file(f, 4096, 2), buf, 2);
	io_verify_elsewhere(f, buf, 2);
	io_need_locked_memory(io_stats(f));
	test_equal(io_stats(f).fixed_transfers, 3);
	test_equal(io_stats(f).registered_bytes, 3 * BP_MIB);
}

IO_TEST_ALONE(test_a_full_table_follows_the_load_without_thrashing)
{
	enum {
		N_WINDOWS = 8,
		BYTES = 256 * 1024,
		N_READS = 400
	};

	start(f, "16M", "11", 2 * BP_MIB);

	const struct bp_buf buf = io_alloc(f, N_WINDOWS * BP_MIB);
	const int fd = io_file(f, BYTES, 1);

	for (size_t i = 0; i < N_READS; i++) {
		const struct bp_buf range = io_slice(buf, i % N_WINDOWS * BP_MIB, BYTES);

		test_ok(bp_ring_read(f->ring, fd, &range, 0, 0, 1));
		test_equal(io_expect(f, 1).buf.size, BYTES);
	}
	io_need_locked_memory(io_stats(f));
	test_equal(io_stats(f).registrations, 2);
	test_equal(io_stats(f).fixed_transfers, N_READS * 2 / N_WINDOWS);
	test_equal(io_stats(f).path, BP_IO_PATH_FIXED);
	test_equal(io_stats(f).reason, BP_IO_REASON_OPTIONS);

	/* The load moves on. The window that a waiting read names must stay all the same. */
	const struct bp_buf waiting = io_slice(buf, 0, sizeof(eventfd_t));
	const int counter = io_keep(f, eventfd(0, EFD_CLOEXEC));

	test_ok(bp_ring_read(f->ring, counter, &waiting, BP_IO_STREAM, 0, 2));
	for (size_t i = 0; i < N_READS && io_stats(f).registrations == 2; i++)
		io_read_back(f, fd, io_slice(buf, 5 * BP_MIB, BYTES), 1);
	io_need_locked_memory(io_stats(f));
	test_equal(io_stats(f).registrations, 3);
	test_equal(io_stats(f).registered_bytes, 2 * BP_MIB);
	test_equal(eventfd_write(counter, 7), 0);
	io_expect(f, 2);
	test_equal(*(eventfd_t *)waiting.data, 7);
}
