/* The settings of the thread caches: the daemon's, and a connection's own. */
#include <signal.h>
#include <stdio.h>

#include "tests/harness/buffers.h"
#include "tests/harness/files.h"

/* How many buffers the thread keeps of a class, after it has released many. */
static uint64_t n_kept(bp_pool *pool, size_t size, size_t n)
{
	test_ok(bp_trim(pool));
	cycle(pool, size, n);
	return test_stats(pool).cached_bytes / size;
}

static void set(bp_pool *pool, struct bp_cache_options options)
{
	test_ok(bp_set_cache_options(pool, &options, sizeof(options)));
}

DAEMON_TEST(test_daemon_sets_the_sizes)
{
	test_daemon_start(daemon, "--decay", "1h", "--cache-buffers", "1000", "--cache-bytes", "1M",
			  "--cache-largest", "8M", NULL);

	bp_pool *pool = test_connect(daemon);
	test_between(n_kept(pool, 256, 3000), 500, 1000);
	test_between(n_kept(pool, 65536, 100), 8, 16);
	test_equal(n_kept(pool, 8 * BP_MIB, 3), 1);
	test_equal(n_kept(pool, 16 * BP_MIB, 3), 0);
	bp_close(pool);
}

static void write_config(const char *path, const char *text)
{
	FILE *file = fopen(path, "we");

	test_true(file && fprintf(file, "[pool]\ndecay = 1h\n%s\n", text) > 0 && fclose(file) == 0);
}

DAEMON_TEST(test_reload_turns_the_caches_off_and_on)
{
	const char *path = PATH_IN(daemon, "pool.conf");
	write_config(path, "cache = off");
	test_daemon_start(daemon, "--config", path, NULL);

	bp_pool *pool = test_connect(daemon);
	test_equal(n_kept(pool, 256, 100), 0);
	write_config(path, "cache-buffers = 1");
	test_ok(kill(daemon->pid, SIGHUP));
	test_eventually(n_kept(pool, 256, 100) == 1);
	test_check(daemon);
	bp_close(pool);
}

DAEMON_TEST(test_connection_overrides_the_daemon)
{
	test_daemon_start(daemon, "--decay", "1h", "--cache=off", "--cache-buffers", "4", NULL);

	bp_pool *pool = test_connect(daemon), *other = test_connect(daemon);
	set(pool, (struct bp_cache_options){ .use = BP_CACHE_ON, .largest_bytes = 4096 });
	test_between(n_kept(pool, 4096, 100), 2, 4);
	test_equal(n_kept(pool, 8192, 100), 0);
	test_equal(n_kept(other, 4096, 100), 0);

	/* What was cached goes back at once. */
	cycle(pool, 4096, 4);
	test_ok(bp_set_cache_options(pool, NULL, 0));
	test_equal(test_stats(pool).cached_bytes, 0);

	const struct bp_cache_options bad[] = { { .use = 3 },
						{ .bin_buffers = 4097 },
						{ .reserved = 1 } };
	for (size_t i = 0; i < BP_ARRAY_SIZE(bad); i++)
		test_equal(bp_set_cache_options(pool, &bad[i], sizeof(*bad)), -EINVAL);
	set(pool, (struct bp_cache_options){ .use = BP_CACHE_ON, .bin_buffers = 4096 });
	test_between(n_kept(pool, 64, 10000), 2048, 4096);
	bp_close(other);
	bp_close(pool);
}

/* The bytes that are still cached of one class after so many allocations of another. */
static uint64_t left_unused(bp_pool *pool, unsigned n_allocations)
{
	test_true(n_kept(pool, 4096, 64) >= 64);
	while (n_allocations-- > 0)
		cycle(pool, 16, 1);
	return test_stats(pool).cached_bytes / 4096;
}

DAEMON_TEST(test_trim_interval_says_when_unused_bins_shrink)
{
	test_daemon_start(daemon, "--decay", "1h", "--cache-trim", "100", NULL);

	bp_pool *pool = test_connect(daemon);
	test_equal(left_unused(pool, 1000), 0);
	set(pool, (struct bp_cache_options){ .trim_interval = 2000 });
	test_true(left_unused(pool, 1000) >= 64);
	set(pool, (struct bp_cache_options){ .trim_interval = BP_CACHE_NEVER_TRIM });
	test_true(left_unused(pool, 30000) >= 64);
	bp_close(pool);
}
