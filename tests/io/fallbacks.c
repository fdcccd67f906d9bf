/* Hosts that give less: little locked memory, no io_uring, or a pool on disk. */
#include <linux/magic.h>
#include <sched.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <sys/wait.h>

#include "tests/harness/files.h"
#include "tests/io/fixture.h"

#define FILE_BYTES (6 * BP_MIB)

/* What a child is to do without. */
struct hardship {
	struct io_fixture *f;
	rlim_t memlock_bytes;
	uint64_t max_registered_bytes;
	uint32_t system_call;
	int error;
};

static void start(struct io_fixture *f)
{
	io_need_uring();
	test_daemon_start(f->daemon, "--size", "16M", NULL);
}

/* Reads a file into the pool and sends a part of it, and returns the figures. */
static struct bp_io_stats exercise(struct io_fixture *f, uint64_t max_registered_bytes)
{
	const struct bp_buf buf = io_alloc(f, FILE_BYTES);
	const struct bp_buf part = io_slice(buf, 0, 1000);
	int ends[2];

	io_open_ring(f, (struct bp_ring_options){ .max_registered_bytes = max_registered_bytes,
						  .n_recv_buffers = 2 });
	io_read_back(f, io_file(f, FILE_BYTES, 1), buf, 1);
	io_tcp_pair(f, ends);
	test_ok(bp_ring_send(f->ring, ends[0], &part, BP_IO_ZERO_COPY, 1));
	io_expect(f, 1);
	test_ok(bp_ring_recv(f->ring, ends[1], 0, 2));
	test_true(test_verify(io_expect(f, 2).buf.data, part.size, 1));
	return io_stats(f);
}

static int run_with_little_locked_memory(void *argument)
{
	const struct hardship *hardship = argument;
	const rlim_t limit = hardship->memlock_bytes;
	const bool alone = getuid() == 0;

	io_connect(hardship->f);
	test_await_live(hardship->f->pool, 0);
	io_limit_locked_memory(limit);

	const struct bp_io_stats stats = exercise(hardship->f, hardship->max_registered_bytes);

	test_equal(stats.reason, BP_IO_REASON_MEMLOCK);
	if (limit < BP_MIB) {
		/* Newer kernels count the queues too, and then there is no ring at all. */
		test_true(stats.path != BP_IO_PATH_FIXED);
		test_equal(stats.fixed_transfers, 0);
	}
	if (limit > 0 && alone) {
		test_true(stats.unregistered_transfers > 0);
		test_equal(stats.path == BP_IO_PATH_FIXED, limit > BP_MIB);
		if (hardship->max_registered_bytes)
			test_equal(stats.error, -ENOMEM);
		else
			test_equal(stats.registered_bytes, limit / 2 / BP_MIB * BP_MIB);
	}
	return 0;
}

IO_TEST_ALONE(test_little_locked_memory_means_unregistered_buffers)
{
	const rlim_t limits[] = { 0, 256 * BP_KIB, 4 * BP_MIB };
	struct rlimit ours;

	start(f);
	test_ok(getrlimit(RLIMIT_MEMLOCK, &ours));
	if (getuid() != 0)
		print_message("skipped in part: only root can be a user that locks nothing else\n");
	for (size_t i = 0; i < BP_ARRAY_SIZE(limits) && limits[i] <= ours.rlim_max; i++) {
		struct hardship hardship = { .f = f, .memlock_bytes = limits[i] };

		/* First within the library's own estimate, and then until the kernel refuses. */
		test_join(test_fork(run_with_little_locked_memory, &hardship));
		hardship.max_registered_bytes = BP_GIB;
		test_join(test_fork(run_with_little_locked_memory, &hardship));
	}
}

#define NO_NAMESPACE 77

static int run_in_a_user_namespace(void *argument)
{
	struct io_fixture *f = argument;

	io_connect(f);
	io_limit_locked_memory(4 * BP_MIB);
	if (unshare(CLONE_NEWUSER) < 0)
		return NO_NAMESPACE;

	/* The kernel has had no cause to refuse, because the ring has kept to half of the limit. */
	const struct bp_io_stats stats = exercise(f, 0);

	test_equal(stats.reason, BP_IO_REASON_MEMLOCK);
	test_equal(stats.error, 0);
	test_equal(stats.registered_bytes, 2 * BP_MIB);
	return 0;
}

/* The first process of a user namespace has every capability there. */
IO_TEST_ALONE(test_a_capability_in_a_user_namespace_lifts_no_limit)
{
	if (getuid() != 0)
		test_skip("only root can be a user that locks nothing else");
	start(f);

	const int status = test_wait(test_fork(run_in_a_user_namespace, f));

	if (status == W_EXITCODE(NO_NAMESPACE, 0))
		test_skip("this host gives no user namespace");
	test_equal(status, 0);
}

static void copy_with_the_tool(struct io_fixture *f)
{
	char output[512];

	const char *from = PATH_IN(f->daemon, "from");
	const char *to = PATH_IN(f->daemon, "to");
	io_write_pattern(io_keep(f, creat(from, 0600)), FILE_BYTES + 1, 2);
	test_equal(test_tool(f->daemon, output, sizeof(output), "cp", "--verbose", from, to, NULL),
		   0);
	test_true(strstr(output, "plain system calls"));
	test_true(strstr(output, "io_uring is forbidden"));
	io_read_pattern(io_keep(f, open(to, O_RDONLY)), FILE_BYTES + 1, 2);
}

static int run_under_a_filter(void *argument)
{
	const struct hardship *hardship = argument;

	test_forbid(hardship->system_call, hardship->error);
	io_connect(hardship->f);
	test_await_live(hardship->f->pool, 0);

	const struct bp_io_stats stats = exercise(hardship->f, 0);

	test_equal(stats.path, BP_IO_PATH_SYSCALLS);
	test_equal(stats.reason, BP_IO_REASON_FORBIDDEN);
	test_equal(stats.error, -hardship->error);
	test_equal(stats.syscall_transfers, 3);
	test_equal(stats.fixed_transfers + stats.unregistered_transfers, 0);
	bp_close(hardship->f->pool);
	if (hardship->error == ENOSYS)
		copy_with_the_tool(hardship->f);
	return 0;
}

IO_TEST_ALONE(test_a_seccomp_filter_means_system_calls)
{
	struct hardship filters[] = {
		{ f, .system_call = SYS_io_uring_setup, .error = EPERM },
		{ f, .system_call = SYS_io_uring_setup, .error = ENOSYS },
		{ f, .system_call = SYS_io_uring_enter, .error = EPERM },
		{ f, .system_call = SYS_io_uring_register, .error = EPERM },
	};

	start(f);
	for (size_t i = 0; i < BP_ARRAY_SIZE(filters); i++)
		test_join(test_fork(run_under_a_filter, &filters[i]));
}

IO_TEST_ALONE(test_a_pool_on_disk_is_not_registered)
{
	struct statfs system;

	io_need_uring();
	test_ok(statfs(f->daemon->dir, &system));
	if (system.f_type == TMPFS_MAGIC || system.f_type == RAMFS_MAGIC)
		test_skip("$TMPDIR is not on a disk");
	const char *path = PATH_IN(f->daemon, "region");
	test_daemon_start(f->daemon, "--size", "16M", "--backing-file", path, NULL);
	io_connect(f);

	const struct bp_io_stats stats = exercise(f, 0);

	io_need_locked_memory(stats);
	test_equal(stats.path, BP_IO_PATH_UNREGISTERED);
	test_equal(stats.reason, BP_IO_REASON_BACKING_FILE);
	test_equal(stats.fixed_transfers, 0);
}
