/* A backing file on a nearly full file system: calls may fail, but nothing raises SIGBUS. */
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "tests/api/groups.h"
#include "tests/api/support.h"

enum {
	EXIT_SKIP = 77,
	N_ROUNDS = 24
};

static bool write_file(const char *path, const char *text)
{
	bp_cleanup(bp_closep) int fd = open(path, O_WRONLY | O_CLOEXEC);

	return fd >= 0 && write(fd, text, strlen(text)) > 0;
}

static bool map_own_id(const char *path, unsigned id)
{
	char line[32];

	snprintf(line, sizeof(line), "%u %u 1", id, id);
	return write_file(path, line);
}

/* The mount is this process's alone, and goes with it. */
static bool mount_private_tmpfs(const char *folder)
{
	const uid_t uid = geteuid();
	const gid_t gid = getegid();

	if (unshare(uid == 0 ? CLONE_NEWNS : CLONE_NEWUSER | CLONE_NEWNS) < 0)
		return false;
	if (uid != 0 &&
	    !(write_file("/proc/self/setgroups", "deny") && map_own_id("/proc/self/uid_map", uid) &&
	      map_own_id("/proc/self/gid_map", gid)))
		return false;
	return mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0 &&
	       mount("tmpfs", folder, "tmpfs", 0, "size=12m,huge=never") == 0;
}

/* Resizes the ballast so that the file system has about `bytes` free. */
static void leave_free(int ballast, off_t bytes)
{
	static const char block[64 * BP_KIB];

	while (write(ballast, block, sizeof(block)) > 0)
		continue;
	test_equal(errno, ENOSPC);

	const off_t end = lseek(ballast, 0, SEEK_END);

	test_ok(ftruncate(ballast, BP_MAX(end - bytes, 0)));
}

static bool succeeded(int result)
{
	if (result != 0 && result != -ENOSPC)
		test_fail("a full file system gave %d", result);
	return result == 0;
}

/* Each of these calls writes to metadata that may not have been touched before. */
static void try_the_other_calls(const struct fixture *f, bp_pool *pool, bp_handle handle)
{
	bp_channel *channel = NULL;
	bp_pool *other = NULL;
	struct bp_buf buf;
	char name[32];

	snprintf(name, sizeof(name), "%lx", handle);
	if (succeeded(bp_retain(pool, handle, NULL)) &&
	    succeeded(bp_name_put(pool, name, handle, 0)))
		succeeded(bp_name_get(pool, name, &buf));
	if (succeeded(bp_channel_open(pool, name, 1000, &channel)) &&
	    succeeded(bp_retain(pool, handle, NULL)) &&
	    succeeded(bp_send_range(channel, handle, 1, 1, 0)))
		test_ok(bp_recv(channel, &buf, 0));
	if (succeeded(bp_connect(f->daemon->socket, &other))) {
		succeeded(bp_retain(other, handle, NULL));
		succeeded(bp_alloc(other, 100, &buf));
	}
	for (unsigned bit = 0; bit < 64; bit++)
		bp_lookup(pool, handle ^ UINT64_C(1) << bit, &buf);
	test_stats(pool);
	bp_close(other);
}

static int fill_the_file_system(void *argument)
{
	static const size_t sizes[] = { 16, 1024, 48, 5 * PAGE_BYTES, 208, CHUNK_BYTES + 1 };
	const struct fixture *f = argument;
	char folder[96];

	snprintf(folder, sizeof(folder), "%s/small", f->daemon->dir);
	test_ok(mkdir(folder, 0700));
	if (!mount_private_tmpfs(folder))
		return EXIT_SKIP;
	test_ok(chdir(folder));
	test_daemon_start(f->daemon, "--size", "64M", "--max-order", "5", "--arenas", "2",
			  "--backing-file", "region", NULL);

	bp_pool *pool = test_connect(f->daemon);
	const int ballast = open("ballast", O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
	const bp_handle anchor = alloc_filled(pool, 100, 1).handle;

	for (unsigned round = 0; round < N_ROUNDS; round++) {
		/* From nothing, by steps that end in the middle of every kind of commit. */
		leave_free(ballast, (off_t)round * round * 4096);

		struct hoard hoard =
			hoard_gather(pool, sizes[round % BP_ARRAY_SIZE(sizes)], BP_MIB);

		test_equal(hoard.error, -ENOSPC);
		leave_free(ballast, round % 4 * 4096L);
		try_the_other_calls(f, pool, hoard.n > 0 ? hoard.handles[hoard.n - 1] : anchor);
		hoard_release(&hoard);
		test_ok(bp_trim(pool));
	}
	assert_whole(pool, anchor, 1);
	leave_free(ballast, 0);
	test_check(f->daemon);

	test_ok(ftruncate(ballast, 0));
	alloc_filled(pool, CHUNK_BYTES + 1, 2);
	bp_close(pool);
	return test_daemon_stop(f->daemon, SIGTERM) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

static void test_full_file_system_gives_enospc(void **state)
{
	const int status = test_wait(test_fork(fill_the_file_system, *state));

	if (WIFEXITED(status) && WEXITSTATUS(status) == EXIT_SKIP) {
		print_message("skipped: a private tmpfs cannot be mounted here\n");
		skip();
	}
	test_equal(status, 0);
}

int run_full_disk_tests(void)
{
	const struct CMUnitTest tests[] = { BARE_TEST(test_full_file_system_gives_enospc) };

	return cmocka_run_group_tests_name("full file system", tests, NULL, NULL);
}
