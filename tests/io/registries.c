/* A ring that the program drives by itself. */
#include <liburing.h>
#include <sys/wait.h>

#include "tests/io/fixture.h"

struct own {
	struct io_uring uring;
	bp_registry *registry;
};

static void start(struct io_fixture *f, struct own *own)
{
	io_need_uring();
	test_daemon_start(f->daemon, "--size", "2M", "--max-order", "7", "--arenas", "1", NULL);
	io_connect(f);
	test_equal(io_uring_queue_init(4, &own->uring, 0), 0);
}

static struct bp_io_stats stats_of(const struct own *own)
{
	struct bp_io_stats stats;

	test_ok(bp_registry_get_stats(own->registry, &stats, sizeof(stats)));
	return stats;
}

static int complete(struct own *own)
{
	struct io_uring_cqe *cqe = NULL;

	test_equal(io_uring_submit(&own->uring), 1);
	test_equal(io_uring_wait_cqe(&own->uring, &cqe), 0);

	const int result = cqe->res;

	io_uring_cqe_seen(&own->uring, cqe);
	return result;
}

static int read_once(struct own *own, int fd, struct bp_buf range)
{
	struct io_uring_sqe *sqe = io_uring_get_sqe(&own->uring);

	test_ok(bp_registry_prep_read(own->registry, sqe, fd, &range, 0));
	return complete(own);
}

static void copy_through(struct io_fixture *f, struct own *own, struct bp_buf buf, uint64_t key)
{
	const int copy = io_file(f, 0, 0);

	test_equal(read_once(own, io_file(f, buf.size, key), buf), buf.size);
	io_verify_elsewhere(f, buf, key);
	io_need_locked_memory(stats_of(own));

	struct io_uring_sqe *sqe = io_uring_get_sqe(&own->uring);

	test_ok(bp_registry_prep_write(own->registry, sqe, copy, &buf, 0));
	test_equal(sqe->opcode, IORING_OP_WRITE_FIXED);
	test_equal(complete(own), buf.size);
	io_read_pattern(copy, buf.size, key);
}

IO_TEST_ALONE(test_own_entries_follow_the_pool)
{
	struct own own;

	start(f, &own);
	test_ok(bp_registry_open(f->pool, &own.uring, NULL, 0, &own.registry));
	for (uint64_t round = 1; round <= 2; round++) {
		const struct bp_buf chunks[] = { io_alloc(f, BP_MIB), io_alloc(f, BP_MIB) };

		for (size_t i = 0; i < 2; i++) {
			copy_through(f, &own, chunks[i], round);
			io_release(f, chunks[i]);
		}
		test_true(stats_of(&own).registrations > round);
		test_equal(stats_of(&own).fixed_transfers, 4 * round);
		io_trim_to(f, BP_MIB);
	}

	/* Both tables are the program's again. */
	bp_registry_close(own.registry);
	test_equal(io_uring_register_buffers_sparse(&own.uring, 1), 0);
	test_equal(io_uring_register_files_sparse(&own.uring, 1), 0);
	io_uring_queue_exit(&own.uring);
}

IO_TEST_ALONE(test_own_entries_end_at_a_border_and_keep_their_window)
{
	const struct bp_registry_options options = { .max_registered_bytes = BP_MIB };
	struct io_uring_sqe sqe;
	struct own own;

	start(f, &own);
	test_ok(bp_registry_open(f->pool, &own.uring, &options, sizeof(options), &own.registry));

	const struct bp_buf buf = io_alloc(f, 2 * BP_MIB);
	const struct bp_buf second = io_slice(buf, BP_MIB, BP_MIB);
	const struct bp_buf beyond = io_slice(buf, BP_MIB, BP_MIB + 1);
	const int n_read = read_once(&own, io_file(f, buf.size, 1), buf);

	io_need_locked_memory(stats_of(&own));
	test_equal(n_read, BP_MIB);
	for (int i = 0; i < 100; i++) {
		test_ok(bp_registry_prep_read(own.registry, &sqe, 0, &second, 0));
		test_equal(sqe.opcode, IORING_OP_READ);
	}
	test_equal(bp_registry_prep_read(own.registry, &sqe, 0, &beyond, 0), -EINVAL);
	io_release(f, buf);
	test_equal(bp_registry_prep_read(own.registry, &sqe, 0, &buf, 0), -ESTALE);
	bp_registry_close(own.registry);
	io_uring_queue_exit(&own.uring);
}

/* A registry that could not be opened leaves the ring mapped in children, as it was. */
static int look_at_queue(void *uring)
{
	return (int)io_uring_cq_ready(uring);
}

IO_TEST_ALONE(test_tables_that_the_program_has_are_respected)
{
	struct bp_registry_options options = { .flags = BP_REGISTRY_FILE_SLOT, .file_slot = 2 };
	struct own own;

	start(f, &own);
	test_equal(io_uring_register_files_sparse(&own.uring, 2), 0);
	test_equal(io_uring_register_buffers_sparse(&own.uring, 1), 0);
	test_equal(bp_registry_open(f->pool, &own.uring, NULL, 0, &own.registry), -EBUSY);
	test_join(test_fork(look_at_queue, &own.uring));
	test_equal(bp_registry_open(f->pool, &own.uring, &options, sizeof(options), &own.registry),
		   -EINVAL);
	options.file_slot = 1;
	test_ok(bp_registry_open(f->pool, &own.uring, &options, sizeof(options), &own.registry));

	const struct bp_buf buf = io_alloc(f, 100);

	test_equal(read_once(&own, io_file(f, 100, 1), buf), 100);
	test_true(test_verify(buf.data, 100, 1));
	io_need_locked_memory(stats_of(&own));
	test_equal(stats_of(&own).path, BP_IO_PATH_UNREGISTERED);
	test_equal(stats_of(&own).error, -EBUSY);
	bp_registry_close(own.registry);
	test_equal(io_uring_unregister_buffers(&own.uring), 0);
	test_equal(io_uring_unregister_files(&own.uring), 0);
	io_uring_queue_exit(&own.uring);
}

IO_TEST_ALONE(test_an_own_ring_keeps_the_lease)
{
	struct own own;

	start(f, &own);
	test_ok(bp_registry_open(f->pool, &own.uring, NULL, 0, &own.registry));
	io_alloc(f, 100);
	bp_close(f->pool);
	io_connect(f);
	test_check(f->daemon);
	test_equal(test_stats(f->pool).live_buffers, 1);
	io_uring_queue_exit(&own.uring);
	test_await_live(f->pool, 0);
}

IO_TEST_ALONE(test_a_stream_that_would_not_advance_is_refused)
{
	const int fd = io_direct_file(f, 8192, 1);
	struct io_uring_sqe sqe;
	struct own own;

	start(f, &own);
	test_ok(bp_registry_open(f->pool, &own.uring, NULL, 0, &own.registry));

	const struct bp_buf buf = io_alloc(f, 4096);

	test_equal(bp_registry_prep_read(own.registry, &sqe, fd, &buf, BP_IO_STREAM), -EOPNOTSUPP);
	test_equal(bp_registry_prep_write(own.registry, &sqe, fd, &buf, BP_IO_STREAM), -EOPNOTSUPP);
	test_ok(bp_registry_prep_write(own.registry, &sqe, fd, &buf, 0));
	test_ok(fcntl(fd, F_SETFL, O_DIRECT | O_APPEND));
	test_ok(bp_registry_prep_write(own.registry, &sqe, fd, &buf, BP_IO_STREAM));
	test_ok(fcntl(fd, F_SETFL, 0));
	test_ok(bp_registry_prep_read(own.registry, &sqe, fd, &buf, BP_IO_STREAM));
	bp_registry_close(own.registry);
	io_uring_queue_exit(&own.uring);
}

static int report_whether_open(void *fd)
{
	return fcntl(*(int *)fd, F_GETFD) >= 0;
}

IO_TEST_ALONE(test_a_child_closes_the_ring_but_not_what_took_its_number)
{
	struct own own;

	start(f, &own);
	test_ok(bp_registry_open(f->pool, &own.uring, NULL, 0, &own.registry));

	int fd = own.uring.ring_fd;
	const int ring = io_keep(f, dup(fd));

	test_equal(test_wait(test_fork(report_whether_open, &fd)), W_EXITCODE(0, 0));
	test_equal(dup2(STDERR_FILENO, fd), fd);
	test_equal(test_wait(test_fork(report_whether_open, &fd)), W_EXITCODE(1, 0));
	test_equal(dup2(ring, fd), fd);
	bp_registry_close(own.registry);
	io_uring_queue_exit(&own.uring);
}
