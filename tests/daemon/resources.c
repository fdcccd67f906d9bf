/* What the daemon takes from the machine, and how it does with little. */
#include <inttypes.h>
#include <sys/resource.h>

#include "daemon/runtime/host.h"
#include "tests/daemon/support.h"

/* sd-event sleeps on timer descriptors, and disarms them when no timer is on. */
static bool has_timer(pid_t pid)
{
	unsigned n_timers = 0;

	for (int fd = 0; fd < 32; fd++) {
		const char *value = strstr(read_file("/proc/%d/fdinfo/%d", pid, fd), "it_value:");

		if (value && strncmp(value, "it_value: (0, 0)", 16) != 0)
			return true;
		n_timers += value != NULL;
	}
	test_true(n_timers > 0);
	return false;
}

/* The clock of a whole process stands still only while none of its threads runs. */
static bool sleeps_through_a_while(pid_t pid)
{
	struct timespec before, after;
	clockid_t clock;

	test_ok(clock_getcpuclockid(pid, &clock));
	test_ok(clock_gettime(clock, &before));
	if (has_timer(pid))
		return false;
	usleep(300000);
	test_ok(clock_gettime(clock, &after));
	return memcmp(&before, &after, sizeof(before)) == 0;
}

static void churn(bp_pool *pool, size_t size)
{
	struct bp_buf bufs[12];

	for (size_t i = 0; i < BP_ARRAY_SIZE(bufs); i++) {
		test_ok(bp_alloc(pool, size >> i, &bufs[i]));
		memset(bufs[i].data, 1, bufs[i].size);
	}
	for (size_t i = 0; i < BP_ARRAY_SIZE(bufs); i++)
		test_ok(bp_release(pool, bufs[i].handle));
}

DAEMON_TEST(test_idle_daemon_sleeps_and_stays_small)
{
	struct raw_client absent;
	struct stat region;

	test_daemon_start(daemon, "--size", "64G", "--decay", "20ms", NULL);
	bp_pool *pool = test_connect(daemon);
	test_ok(raw_attach(daemon, &absent));
	bp_closep(&absent.fd);

	/* The second time, the daemon is asleep and has to be called. */
	for (int i = 0; i < 2; i++) {
		churn(pool, i == 0 ? 32 * BP_MIB : BP_MIB);
		test_eventually(!has_timer(daemon->pid) &&
				test_stats(pool).committed_bytes == 16 * BP_MIB &&
				test_stats(pool).cached_bytes == 0);
	}
	test_eventually(sleeps_through_a_while(daemon->pid));

	test_ok(fstat(absent.lease.fd[0], &region));
	const uint64_t region_kib = (uint64_t)region.st_blocks / 2;
	const uint64_t own_kib = proc_value(daemon->pid, "status", "RssAnon:") +
				 proc_value(daemon->pid, "status", "RssFile:") +
				 proc_value(daemon->pid, "status", "VmPTE:");
	print_message("idle: %" PRIu64 " KiB of region, %" PRIu64 " KiB of daemon\n", region_kib,
		      own_kib);
	test_between(region_kib, 16 * 1024, 20 * 1024);
#ifndef __SANITIZE_ADDRESS__
	test_between(region_kib + own_kib, 0, 40 * 1024);
#endif
	raw_close(&absent);
	bp_close(pool);
}

DAEMON_TEST(test_trim_and_reloaded_decay_return_memory)
{
	const char *file = PATH_IN(daemon, "pool.conf");

	write_file(file, "decay = 1000s\n");
	test_daemon_start(daemon, SMALL_POOL, "--config", file, NULL);
	bp_pool *pool = test_connect(daemon);
	churn(pool, SMALL_CHUNK_BYTES);
	test_ok(bp_trim(pool));
	test_equal(test_stats(pool).committed_bytes, SMALL_CHUNK_BYTES);

	churn(pool, SMALL_CHUNK_BYTES);
	test_true(test_stats(pool).committed_bytes > SMALL_CHUNK_BYTES);
	write_file(file, "decay = 10ms\n");
	reload(daemon, "reloaded the settings");
	test_eventually(test_stats(pool).committed_bytes == SMALL_CHUNK_BYTES);
	bp_close(pool);
}

DAEMON_TEST(test_prefault_touches_the_spare)
{
	test_daemon_start(daemon, NULL);
	test_true(proc_value(daemon->pid, "status", "RssShmem:") < 8 * 1024);
	test_daemon_stop(daemon, SIGTERM);
	test_daemon_start(daemon, "--prefault", NULL);
	test_true(proc_value(daemon->pid, "status", "RssShmem:") > 8 * 1024);
}

DAEMON_TEST(test_huge_pages_that_cannot_be_had_get_one_line)
{
	const char *overcommit = read_file("/proc/sys/vm/nr_overcommit_hugepages");

	if (strcmp(overcommit, "0\n") != 0 ||
	    strcmp(read_file("/proc/sys/vm/nr_hugepages"), "0\n") != 0)
		test_skip("this host has huge pages, or no hugetlbfs");
	assert_refused(daemon, &(struct launch){ .options = { "--huge-pages" } }, 1,
		       "do not fit into a chunk of 512 KiB");
	assert_refused(daemon,
		       &(struct launch){
			       .options = { "--huge-pages", "--size", "1G", "--max-order", "11" } },
		       1, "huge pages");
}

static void allow_few_fds(const struct test_daemon *daemon)
{
	(void)daemon;
	test_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 24, 48 }));
}

DAEMON_TEST(test_descriptor_limit_lowers_the_client_limit)
{
	struct raw_client clients[12], extra;

	launch_serving(daemon, &(struct launch){ .prepare = allow_few_fds });
	test_equal(log_count(daemon, "48 open files allows only 12 clients"), 1);
	for (size_t i = 0; i < BP_ARRAY_SIZE(clients); i++)
		test_ok(raw_attach(daemon, &clients[i]));
	test_equal(raw_attach(daemon, &extra), -EUSERS);
	for (size_t i = 0; i < BP_ARRAY_SIZE(clients); i++)
		raw_close(&clients[i]);
}

DAEMON_TEST(test_accepting_goes_on_after_a_want_of_descriptors)
{
	Bp__Wire__Attach attach = raw_greeting();
	struct rlimit limit;

	launch_serving(daemon, &(struct launch){ 0 });
	test_ok(prlimit(daemon->pid, RLIMIT_NOFILE, NULL, &limit));
	test_ok(prlimit(daemon->pid, RLIMIT_NOFILE, &(struct rlimit){ 3, limit.rlim_max }, NULL));
	struct raw_client client = { .fd = raw_connect(daemon) };
	test_eventually(log_count(daemon, "cannot accept a connection: Too many open files") > 0);

	test_ok(prlimit(daemon->pid, RLIMIT_NOFILE, &limit, NULL));
	test_ok(raw_greet(&client, &attach));
	raw_close(&client);
}

DAEMON_TEST(test_memory_limit_is_the_lowest_on_the_way_up)
{
	static const char *const folders[] = { "proc",
					       "proc/self",
					       "sys",
					       "sys/fs",
					       "sys/fs/cgroup",
					       "sys/fs/cgroup/a",
					       "sys/fs/cgroup/a/b",
					       "sys/fs/cgroup/memory" };

	test_equal(bp_host_memory_limit(daemon->dir), UINT64_MAX);
	for (size_t i = 0; i < BP_ARRAY_SIZE(folders); i++)
		test_ok(mkdir(PATH_IN(daemon, folders[i]), 0700));
	write_file(PATH_IN(daemon, "proc/self/cgroup"), "5:cpu:/a\n4:memory:/\n0::/a/b\n");
	write_file(PATH_IN(daemon, "sys/fs/cgroup/a/b/memory.max"), "max\n");
	test_equal(bp_host_memory_limit(daemon->dir), UINT64_MAX);

	write_file(PATH_IN(daemon, "sys/fs/cgroup/a/memory.max"), "3000\n");
	test_equal(bp_host_memory_limit(daemon->dir), 3000);
	write_file(PATH_IN(daemon, "sys/fs/cgroup/memory.max"), "2000\n");
	test_equal(bp_host_memory_limit(daemon->dir), 2000);
	write_file(PATH_IN(daemon, "sys/fs/cgroup/memory/memory.limit_in_bytes"), "1000\n");
	test_equal(bp_host_memory_limit(daemon->dir), 1000);
}
