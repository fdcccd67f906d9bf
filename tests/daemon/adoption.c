/* Backing files: which are taken up, which are refused, and who survives a change of daemon. */
#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>

#include "tests/daemon/support.h"

#define ON_FILE(path) (&(struct launch){ .options = { "--backing-file", path } })
#define EXIT_NO_MOUNT 77

DAEMON_TEST(test_adopted_pool_keeps_its_data_and_shape)
{
	const char *file = PATH_IN(daemon, "pool");
	struct stat status;

	test_daemon_start(daemon, SMALL_POOL, "--backing-file", file, NULL);
	test_ok(stat(file, &status));
	test_equal(status.st_mode & 0777, 0600);
	put_keepsake(daemon);
	test_equal(test_daemon_stop(daemon, SIGTERM), 0);
	test_daemon_restart(daemon);
	test_equal(log_count(daemon, "keeps its data"), 0);
	test_daemon_stop(daemon, SIGKILL);

	test_daemon_start(daemon, "--size", "64M", "--prefault", "--backing-file", file, NULL);
	test_equal(log_count(daemon, "keeps its data, and so size = 8 MiB; 64 MiB"), 1);
	test_equal(log_count(daemon, "max-order = 6; 11"), 1);
	test_equal(log_count(daemon, "prefault = no; yes"), 1);
	assert_keepsake(daemon);
	test_check(daemon);
}

DAEMON_TEST(test_empty_or_unfinished_file_becomes_a_pool)
{
	const char *file = PATH_IN(daemon, "pool");

	write_file(file, "");
	test_ok(chmod(file, 0644));
	launch_serving(daemon, ON_FILE(file));
	test_equal(log_count(daemon, "any user may open"), 1);
	test_daemon_stop(daemon, SIGKILL);

	test_ok(truncate(file, sizeof(struct bp_identity)));
	launch_serving(daemon, ON_FILE(file));
	test_equal(log_count(daemon, "serving a new pool"), 2);
	put_keepsake(daemon);
}

/* Every write to a file, through a mapping too, moves its time of change. */
static void assert_refused_untouched(const struct test_daemon *daemon, const char *file,
				     const char *cause)
{
	const struct timespec long_ago[2] = { { 1000, 0 }, { 1000, 0 } };
	struct stat before, after;

	test_ok(utimensat(AT_FDCWD, file, long_ago, 0));
	test_ok(stat(file, &before));
	assert_refused(daemon, ON_FILE(file), 1, cause);
	test_ok(stat(file, &after));
	test_equal(after.st_mtim.tv_sec, 1000);
	test_equal(after.st_size, before.st_size);
	test_equal(after.st_mode, before.st_mode);
}

DAEMON_TEST(test_foreign_files_are_left_untouched)
{
	const char *file = PATH_IN(daemon, "pool"), *fifo = PATH_IN(daemon, "fifo");

	write_file(file, "someone's only copy\n");
	assert_refused_untouched(daemon, file, "is not a bufpool region");
	test_equal_text(read_file("%s", file), "someone's only copy\n");
	test_ok(truncate(file, sizeof(struct bp_identity)));
	assert_refused_untouched(daemon, file, "is not a bufpool region");

	test_ok(mkfifo(fifo, 0600));
	assert_refused_untouched(daemon, fifo, "is not a bufpool region");
	assert_refused(daemon, ON_FILE(PATH_IN(daemon, ".")), 1, "Is a directory");
}

static void flip_bits(const char *file, size_t offset, uint8_t bits)
{
	bp_cleanup(bp_closep) int fd = open(file, O_RDWR | O_CLOEXEC);
	uint8_t byte = 0;

	test_equal(pread(fd, &byte, 1, (off_t)offset), 1);
	byte ^= bits;
	test_equal(pwrite(fd, &byte, 1, (off_t)offset), 1);
}

DAEMON_TEST(test_other_version_and_damage_are_left_untouched)
{
	const char *file = PATH_IN(daemon, "pool");

	test_daemon_start(daemon, SMALL_POOL, "--backing-file", file, NULL);
	put_keepsake(daemon);
	test_daemon_stop(daemon, SIGTERM);

	flip_bits(file, offsetof(struct bp_identity, version), 3);
	assert_refused_untouched(daemon, file, "has format version 2");
	flip_bits(file, offsetof(struct bp_identity, version), 3);
	flip_bits(file, offsetof(struct bp_identity, shape), 1);
	assert_refused_untouched(daemon, file, "is damaged or cut short");
	flip_bits(file, offsetof(struct bp_identity, shape), 1);

	test_daemon_restart(daemon);
	assert_keepsake(daemon);
	test_daemon_stop(daemon, SIGTERM);
	test_ok(truncate(file, BP_MIB));
	assert_refused_untouched(daemon, file, "is damaged or cut short");
}

DAEMON_TEST(test_second_daemon_on_a_file_is_refused)
{
	const char *file = PATH_IN(daemon, "pool"), *other = PATH_IN(daemon, "other");

	test_daemon_start(daemon, SMALL_POOL, "--backing-file", file, NULL);
	put_keepsake(daemon);
	assert_refused(daemon,
		       &(struct launch){ .options = { "--backing-file", file, "--socket", other } },
		       1, "pool is in use by another daemon");
	test_equal(access(other, F_OK), -1);
	assert_keepsake(daemon);
}

DAEMON_TEST(test_successor_waits_for_a_dying_daemon)
{
	const char *file = PATH_IN(daemon, "pool");

	launch_serving(daemon, ON_FILE(file));
	put_keepsake(daemon);
	for (int i = 0; i < 5; i++) {
		test_ok(kill(daemon->pid, SIGKILL));
		launch_serving(daemon, ON_FILE(file));
	}
	assert_keepsake(daemon);
}

DAEMON_TEST(test_new_daemon_tells_the_living_from_the_dead)
{
	struct raw_client clients[40], resumed;
	struct bp_region region;

	test_daemon_start(daemon, SMALL_POOL, "--backing-file", PATH_IN(daemon, "pool"), NULL);
	for (size_t i = 0; i < BP_ARRAY_SIZE(clients); i++)
		test_ok(raw_attach(daemon, &clients[i]));
	raw_map(&clients[0], &region);
	test_daemon_stop(daemon, SIGKILL);

	/* Even the entries of the living may say anything. */
	for (size_t i = 1; i < BP_ARRAY_SIZE(clients); i += 2)
		raw_close(&clients[i]);
	region.clients[bp_token_slot(clients[2].token)].token = 0;
	region.clients[bp_token_slot(clients[4].token)].token += BP_CLIENT_SLOTS;
	test_daemon_restart(daemon);
	test_equal(log_count(daemon, "adopted pool of 8 MiB with 20 clients"), 1);
	test_equal(log_count(daemon, "entry of a living client was overwritten"), 2);
	for (size_t i = 0; i < BP_ARRAY_SIZE(clients); i++)
		test_equal(raw_attached(&region, clients[i].token), i % 2 == 0);

	test_equal(raw_resume(daemon, &clients[1], &resumed), -EREMCHG);
	test_ok(raw_resume(daemon, &clients[2], &resumed));
	raw_close(&resumed);
	for (size_t i = 2; i < BP_ARRAY_SIZE(clients); i += 2) {
		raw_close(&clients[i]);
		test_eventually(!raw_attached(&region, clients[i].token));
	}
	bp_region_unmap(&region);
	raw_close(&clients[0]);
}

DAEMON_TEST(test_file_cut_short_ends_the_daemon_with_a_line)
{
	const char *file = PATH_IN(daemon, "pool");

	test_daemon_start(daemon, SMALL_POOL, "--backing-file", file, NULL);
	test_ok(truncate(file, 0));
	test_equal(test_daemon_stop(daemon, SIGTERM), W_EXITCODE(1, 0));
	test_equal(log_count(daemon, "the backing file was cut short"), 1);
}

static void fill_file_system(const char *path)
{
	static const char page[4096];
	bp_cleanup(bp_closep) int fd = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);

	while (write(fd, page, sizeof(page)) > 0)
		continue;
	test_equal(errno, ENOSPC);
}

/* As "cp --sparse=always" would. */
static void punch_zeros(const char *file)
{
	static const char zeros[4096];
	bp_cleanup(bp_closep) int fd = open(file, O_RDWR | O_CLOEXEC);
	char page[sizeof(zeros)];

	for (off_t at = 0; pread(fd, page, sizeof(page), at) > 0; at += (off_t)sizeof(page)) {
		if (memcmp(page, zeros, sizeof(page)) != 0)
			continue;

		/* Pages that were committed and never written count as holes here. */
		const off_t data = lseek(fd, at + (off_t)sizeof(page), SEEK_DATA);
		const off_t end = data < 0 ? lseek(fd, 0, SEEK_END) : data;
		test_ok(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, at, end - at));
		at = end - (off_t)sizeof(page);
	}
}

static void run_on_sparse_copy(struct test_daemon *daemon, const char *file, const char *filler)
{
	bp_channel *channel;
	struct bp_buf buf;

	launch_serving(daemon, ON_FILE(file));
	bp_pool *pool = test_connect(daemon);
	test_ok(bp_channel_open(pool, "queue", 2048, &channel));
	test_ok(bp_alloc(pool, 2 * SMALL_CHUNK_BYTES, &buf));
	test_ok(bp_name_put(pool, "huge", buf.handle, 0));
	for (int i = 0; i < 2048; i++)
		test_ok(bp_alloc(pool, 16, &buf));
	test_ok(bp_name_put(pool, "tiny", buf.handle, 0));
	bp_close(pool);
	test_ok(test_daemon_stop(daemon, SIGTERM));

	/* With room for the fixed tables alone. */
	punch_zeros(file);
	fill_file_system(filler);
	struct stat status;
	test_ok(stat(filler, &status));
	test_ok(truncate(filler, status.st_size - (off_t)BP_MIB));
	assert_refused(daemon, ON_FILE(file), 1, "cannot fill the holes");

	test_ok(unlink(filler));
	launch_serving(daemon, ON_FILE(file));
	pool = test_connect(daemon);
	test_ok(bp_name_get(pool, "huge", &buf));
	fill_file_system(filler);
	memset(buf.data, 1, buf.size);
	test_ok(bp_channel_open(pool, "queue", 2048, &channel));
	for (int i = 0; i < 2048; i++) {
		test_ok(bp_alloc(pool, 16, &buf));
		memset(buf.data, 1, buf.size);
		test_ok(bp_send(channel, buf.handle, 0));
	}
	bp_close(pool);
	test_ok(test_daemon_stop(daemon, SIGTERM));
	test_ok(unlink(filler));
	test_ok(unlink(file));
}

static int run_on_full_file_system(void *argument)
{
	struct test_daemon *daemon = argument;
	const char *folder = PATH_IN(daemon, "small"), *file = PATH_IN(daemon, "small/pool");
	struct raw_client client;
	struct bp_buf buf;

	test_ok(mkdir(folder, 0700));
	if (unshare(CLONE_NEWNS) < 0 || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) < 0 ||
	    mount("small", folder, "tmpfs", 0, "size=4M") < 0)
		return EXIT_NO_MOUNT;
	run_on_sparse_copy(daemon, file, PATH_IN(daemon, "small/filler"));

	launch_serving(daemon, ON_FILE(file));
	put_keepsake(daemon);
	fill_file_system(PATH_IN(daemon, "small/filler"));
	bp_pool *pool = test_connect(daemon);
	int r;
	while ((r = bp_alloc(pool, SMALL_CHUNK_BYTES, &buf)) == 0)
		memset(buf.data, 1, buf.size);
	test_equal(r, -ENOSPC);
	test_true(log_count(daemon, "the backing file system is full") > 0);

	test_daemon_stop(daemon, SIGKILL);
	fill_file_system(PATH_IN(daemon, "small/filler"));
	launch_serving(daemon, ON_FILE(file));
	test_equal(log_count(daemon, "the pool cannot grow for now"), 1);
	test_ok(raw_attach(daemon, &client));
	test_equal(raw_grow(client.fd), -ENOSPC);
	test_ok(test_daemon_stop(daemon, SIGTERM));

	assert_refused(daemon, ON_FILE(PATH_IN(daemon, "small/new")), 1, "No space left");
	test_equal(access(PATH_IN(daemon, "small/new"), F_OK), -1);
	return 0;
}

DAEMON_TEST(test_full_file_system_refuses_only_a_new_pool)
{
	const int status = test_wait(test_fork(run_on_full_file_system, daemon));

	if (status == W_EXITCODE(EXIT_NO_MOUNT, 0))
		test_skip("this user cannot mount a private tmpfs");
	test_equal(status, 0);
}
