/* Named buffers. */
#include <stdio.h>
#include <string.h>

#include "shm/region/shape.h"
#include "tests/harness/fixture.h"

static uint64_t get_number(bp_pool *pool, const char *name)
{
	struct bp_buf buf;

	test_ok(bp_name_get(pool, name, &buf));
	return take_number(pool, &buf);
}

static int put_and_exit(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);

	alloc_number(pool, 0);
	return bp_name_put(pool, "left", alloc_filled(pool, 2 * CHUNK_BYTES + 1, 1).handle, 0) < 0;
}

POOL_TEST(test_name_outlives_its_maker_and_a_reader_the_name)
{
	struct bp_buf buf;

	test_join(test_fork(put_and_exit, f));
	test_await_live(f->pool, 1);
	test_ok(bp_name_get(f->pool, "left", &buf));
	test_equal(buf.size, 2 * CHUNK_BYTES + 1);

	test_ok(bp_name_remove(f->pool, "left"));
	test_equal(bp_name_remove(f->pool, "left"), -ENOENT);
	test_equal(bp_name_get(f->pool, "left", &buf), -ENOENT);
	assert_whole(f->pool, buf.handle, 1);
	test_ok(bp_release(f->pool, buf.handle));
	test_equal(test_stats(f->pool).live_buffers, 0);
}

POOL_TEST(test_putting_replaces_unless_told_not_to)
{
	const bp_handle first = alloc_number(f->pool, 1);
	const bp_handle second = alloc_number(f->pool, 2);

	test_ok(bp_name_put(f->pool, "name", first, BP_NAME_NO_REPLACE));
	test_equal(bp_name_put(f->pool, "name", second, BP_NAME_NO_REPLACE), -EEXIST);
	test_equal(bp_name_put(f->pool, "name", second, 2), -EINVAL);
	test_equal(bp_name_put(f->pool, "name", 0, 0), -ESTALE);
	test_equal(get_number(f->pool, "name"), 1);

	test_ok(bp_name_put(f->pool, "name", second, 0));
	test_equal(bp_retain(f->pool, first, NULL), -ESTALE);

	/* A buffer may replace itself, and may have two names. */
	for (unsigned i = 0; i < 2; i++) {
		test_ok(bp_retain(f->pool, second, NULL));
		test_ok(bp_name_put(f->pool, i ? "alias" : "name", second, 0));
	}
	test_ok(bp_name_remove(f->pool, "name"));
	test_equal(get_number(f->pool, "alias"), 2);
	test_ok(bp_name_remove(f->pool, "alias"));
	test_equal(bp_retain(f->pool, second, NULL), -ESTALE);
}

POOL_TEST(test_names_are_any_bytes_up_to_the_limit)
{
	char longest[BP_NAME_MAX + 2] = "";
	const char *const names[] = { "a",     "A",	   "a ", "../a", "\n\033[2J\xff%s",
				      longest, longest + 1 };
	bp_channel *channel = NULL;
	struct bp_buf buf;

	/* Channels and buffers do not share their names. */
	memset(longest, 'x', BP_NAME_MAX);
	for (size_t i = 0; i < BP_ARRAY_SIZE(names); i++) {
		test_ok(bp_name_put(f->pool, names[i], alloc_number(f->pool, i),
				    BP_NAME_NO_REPLACE));
		test_ok(send_number(f->pool, open_channel(f->pool, names[i], 1), i, 0));
	}
	for (size_t i = 0; i < BP_ARRAY_SIZE(names); i++) {
		test_equal(get_number(f->pool, names[i]), i);
		test_equal(recv_number(f->pool, open_channel(f->pool, names[i], 1), 0), i);
	}

	longest[BP_NAME_MAX] = 'x';
	for (unsigned i = 0; i < 2; i++) {
		const char *name = i ? longest : "";
		const int error = i ? -ENAMETOOLONG : -EINVAL;

		test_equal(bp_name_put(f->pool, name, alloc_number(f->pool, 0), 0), error);
		test_equal(bp_name_get(f->pool, name, &buf), error);
		test_equal(bp_name_remove(f->pool, name), error);
		test_equal(bp_channel_open(f->pool, name, 1, &channel), error);
		test_equal(bp_channel_remove(f->pool, name), error);
	}
}

struct listing {
	bp_pool *pool;
	size_t n_seen;
};

/* Calls back into the library, which a listing allows. */
static int check_and_remove(void *context, const char *name, bp_handle handle, size_t size)
{
	struct listing *listing = context;
	struct bp_buf buf;

	test_ok(bp_retain(listing->pool, handle, &buf));
	test_equal(size, buf.size);
	test_equal(take_number(listing->pool, &buf), strtoul(name, NULL, 10));
	test_ok(bp_name_remove(listing->pool, name));
	return ++listing->n_seen == 10 ? 42 : 0;
}

POOL_TEST(test_full_table_is_listed_and_emptied)
{
	struct listing listing = { .pool = f->pool };
	char name[16];

	for (unsigned i = 0; i < BP_NAMES_MAX; i++) {
		snprintf(name, sizeof(name), "%u", i);
		test_ok(bp_name_put(f->pool, name, alloc_number(f->pool, i), 0));
	}

	const bp_handle extra = alloc_number(f->pool, 7);

	test_equal(bp_name_put(f->pool, "one more", extra, 0), -ENOSPC);
	test_ok(bp_name_put(f->pool, "7", extra, 0));

	test_equal(bp_name_list(f->pool, check_and_remove, &listing), 42);
	test_equal(listing.n_seen, 10);
	test_ok(bp_name_list(f->pool, check_and_remove, &listing));
	test_equal(listing.n_seen, BP_NAMES_MAX);
	test_equal(test_stats(f->pool).live_buffers, 0);
	test_ok(bp_name_put(f->pool, "one more", alloc_number(f->pool, 0), 0));
}

enum {
	N_VERSIONS = 20000
};

static int read_versions(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);

	step_done(f);
	for (uint64_t last = 0; last < N_VERSIONS;) {
		const uint64_t version = get_number(pool, "current");

		test_true(version >= last && version <= N_VERSIONS);
		last = version;
	}
	return 0;
}

POOL_TEST(test_readers_never_miss_a_name_that_is_being_replaced)
{
	test_ok(bp_name_put(f->pool, "current", alloc_number(f->pool, 0), 0));

	const pid_t readers[] = { test_fork(read_versions, f), test_fork(read_versions, f) };

	step_await(f, BP_ARRAY_SIZE(readers));
	for (uint64_t version = 1; version <= N_VERSIONS; version++)
		test_ok(bp_name_put(f->pool, "current", alloc_number(f->pool, version), 0));
	for (size_t i = 0; i < BP_ARRAY_SIZE(readers); i++)
		test_join(readers[i]);
	test_equal(test_stats(f->pool).live_buffers, 1);
}

static void put_tied(bp_pool *pool, bp_handle anchor, const char *ending)
{
	char name[64];

	(void)snprintf(name, sizeof(name), "bufpool.tied/%016lx%s", anchor, ending);
	test_ok(bp_name_put(pool, name, alloc_number(pool, 1), 0));
}

POOL_TEST(test_tied_name_goes_after_its_buffer)
{
	bp_pool *leaving = test_connect(f->daemon);
	const bp_handle lost = alloc_number(leaving, 1), queued = alloc_number(leaving, 2);

	put_tied(leaving, lost, "/gone");
	put_tied(leaving, lost, "/gone too");
	put_tied(leaving, lost, " is no tied name");
	put_tied(leaving, queued, "/stays");
	test_ok(bp_send(open_channel(leaving, "queue", 1), queued, 0));
	bp_close(leaving);
	test_await_live(f->pool, 3);

	test_ok(bp_channel_remove(f->pool, "queue"));
	bp_close(test_connect(f->daemon));
	test_await_live(f->pool, 1);
}
