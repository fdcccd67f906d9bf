/* The daemon under a stand-in for systemd: a notification socket, and descriptors to inherit. */
#include <fcntl.h>
#include <sys/mman.h>

#include "tests/daemon/support.h"

static int open_manager(const struct test_daemon *daemon)
{
	return bind_to(PATH_IN(daemon, "notify"), SOCK_DGRAM);
}

static void under_manager(const struct test_daemon *daemon)
{
	setenv("NOTIFY_SOCKET", PATH_IN(daemon, "notify"), 1);
}

static struct notice next_notice(int manager_fd)
{
	struct notice notice;

	test_true(notice_receive(manager_fd, 0, &notice));
	return notice;
}

/* The next notice but for status lines, unless one is wanted. Returns its descriptor. */
static int expect(int manager_fd, const char *start)
{
	for (;;) {
		const struct notice notice = next_notice(manager_fd);

		if (strncmp(notice.text, start, strlen(start)) == 0)
			return notice.fd;
		if (strncmp(notice.text, "STATUS=", strlen("STATUS=")) != 0)
			test_fail("wanted '%s', got '%s'", start, notice.text);
	}
}

DAEMON_TEST(test_manager_hears_of_each_stage)
{
	bp_cleanup(bp_closep) int manager_fd = open_manager(daemon);

	daemon->pid = launch(daemon, &(struct launch){ .prepare = under_manager });
	close(expect(manager_fd, "FDSTORE=1\nFDNAME=region\nFDPOLL=0"));
	expect(manager_fd, "READY=1\nSTATUS=0 clients, 512 KiB of 8 MiB committed");

	bp_pool *pool = test_connect(daemon);
	expect(manager_fd, "STATUS=1 client, ");
	bp_close(pool);

	test_ok(kill(daemon->pid, SIGHUP));
	expect(manager_fd, "RELOADING=1\nMONOTONIC_USEC=");
	expect(manager_fd, "READY=1\n");
	test_equal(test_daemon_stop(daemon, SIGTERM), 0);
	expect(manager_fd, "STOPPING=1\n");
}

static void under_watchdog(const struct test_daemon *daemon)
{
	under_manager(daemon);
	setenv("WATCHDOG_USEC", "40000", 1);
}

DAEMON_TEST(test_idle_daemon_feeds_the_watchdog)
{
	bp_cleanup(bp_closep) int manager_fd = open_manager(daemon);

	daemon->pid = launch(daemon, &(struct launch){ .prepare = under_watchdog });
	for (unsigned n_pings = 0; n_pings < 4;) {
		struct notice notice = next_notice(manager_fd);

		n_pings += strcmp(notice.text, "WATCHDOG=1") == 0;
		bp_closep(&notice.fd);
	}
}

DAEMON_TEST(test_store_carries_the_pool_across_a_kill)
{
	bp_cleanup(bp_closep) int manager_fd = open_manager(daemon);
	bp_cleanup(bp_closep) int socket_fd = bind_to(daemon->socket, SOCK_SEQPACKET);
	struct bp_buf held, huge;

	test_ok(chmod(daemon->socket, 0640));
	daemon->pid =
		launch(daemon, &(struct launch){ .fds = { socket_fd }, .prepare = under_manager });
	bp_cleanup(bp_closep) int region_fd = expect(manager_fd, "FDSTORE=1\n");
	expect(manager_fd, "READY=1\n");
	put_keepsake(daemon);
	bp_pool *pool = test_connect(daemon);
	test_ok(bp_alloc(pool, 5000, &held));
	test_fill(held.data, held.size, 1);

	test_daemon_stop(daemon, SIGKILL);
	test_true(!strstr(read_file("/proc/self/fdinfo/%d", region_fd), "lock:"));

	/* The stored pool goes before a backing file that was configured since. */
	const char *file = PATH_IN(daemon, "pool");
	daemon->pid = launch(daemon, &(struct launch){ .options = { "--backing-file", file },
						       .fds = { region_fd, socket_fd },
						       .prepare = under_manager });
	expect(manager_fd, "READY=1\nSTATUS=1 client, ");
	test_equal(log_count(daemon, "keeps its data, and so backing-file = none"), 1);
	assert_keepsake(daemon);
	test_ok(bp_alloc(pool, 2 * BP_MIB, &huge));
	test_true(test_verify(held.data, held.size, 1));
	test_check(daemon);
	bp_close(pool);

	struct stat status;
	test_equal(test_daemon_stop(daemon, SIGTERM), 0);
	test_ok(stat(daemon->socket, &status));
	test_equal(status.st_mode & 0777, 0640);
}

DAEMON_TEST(test_unfit_descriptors_are_refused)
{
	bp_cleanup(bp_closep) int stream_fd = bind_to(PATH_IN(daemon, "stream"), SOCK_STREAM);
	bp_cleanup(bp_closep) int foreign_fd = memfd_create("foreign", MFD_CLOEXEC);

	assert_refused(daemon, &(struct launch){ .fds = { stream_fd } }, 1, "SOCK_SEQPACKET");
	test_equal(write(foreign_fd, "not a region", 12), 12);
	assert_refused(daemon, &(struct launch){ .fds = { foreign_fd } }, 1,
		       "the inherited region is not a bufpool region");
	assert_refused(daemon, &(struct launch){ .fds = { foreign_fd, foreign_fd } }, 1,
		       "more than one region");
	test_equal_text(read_file("/proc/self/fd/%d", foreign_fd), "not a region");
}

DAEMON_TEST(test_huge_page_file_without_a_region_is_dropped)
{
	const int data_fd = memfd_create("data", MFD_CLOEXEC | MFD_HUGETLB);

	if (data_fd < 0)
		test_skip("this kernel has no hugetlbfs");

	bp_cleanup(bp_closep) int manager_fd = open_manager(daemon);
	daemon->pid =
		launch(daemon, &(struct launch){ .fds = { data_fd }, .prepare = under_manager });
	close(data_fd);
	expect(manager_fd, "FDSTOREREMOVE=1\nFDNAME=data");
	close(expect(manager_fd, "FDSTORE=1\nFDNAME=region"));
	expect(manager_fd, "READY=1\n");
}

static void claim_journal(const struct test_daemon *daemon)
{
	struct stat status;
	char stream[48];

	test_ok(stat(daemon->log, &status));
	(void)snprintf(stream, sizeof(stream), "%ju:%ju", (uintmax_t)status.st_dev,
		       (uintmax_t)status.st_ino);
	setenv("JOURNAL_STREAM", stream, 1);
}

static void claim_another_journal(const struct test_daemon *daemon)
{
	(void)daemon;
	setenv("JOURNAL_STREAM", "1:1", 1);
}

DAEMON_TEST(test_priorities_go_only_to_the_journal)
{
	assert_refused(daemon, &(struct launch){ .options = { "x" }, .prepare = claim_journal }, 2,
		       "<3>unexpected argument");
	assert_refused(daemon,
		       &(struct launch){ .options = { "x" }, .prepare = claim_another_journal }, 2,
		       "bufpoold: unexpected argument");
	launch_serving(daemon, &(struct launch){ .prepare = claim_journal });
	test_equal(log_count(daemon, "\n<6>serving a new pool"), 1);
}
