/*
 * Regions of format 1, as the first release wrote them, which every later daemon must adopt. The
 * script store-regions makes the archive by running store_regions().
 */
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "tests/crash/ledger.h"

#define STORE_VARIABLE "BUFPOOL_TEST_STORE"
#define CHANNEL "queue"
#define CAPACITY 6U
#define N_PASSED 13U /* messages before those that stay, so that the ring has wrapped */
#define RANGE_OFFSET 1000U
#define RANGE_BYTES 2345U

static const char *const policies[] = { "buddy", "packed" };

/* Each is stored twice: under its name, and as a message. */
static const struct item {
	const char *name;
	size_t size;
	bool shared; /* the name and the message are one buffer */
	bool ranged;
} items[] = {
	{ "tiny", 40, false, false },
	{ "run", 20000, false, false },
	{ "ranged", 5000, false, true },
	{ "shared", 700, true, false },
	{ "shared and ranged", 9000, true, true },
	{ "huge", FIXTURE_CHUNK_BYTES + 4097, false, false },
};

static_assert(BP_ARRAY_SIZE(items) == CAPACITY, "the channel is full");

/* Its own pattern, which compresses well, and which no change to the harness can alter. */
static uint8_t byte_at(const struct item *item, size_t offset)
{
	return (uint8_t)((item->size + offset) % 251);
}

static bp_handle make(bp_pool *pool, const struct item *item)
{
	struct bp_buf buf;

	test_ok(bp_alloc(pool, item->size, &buf));
	for (size_t i = 0; i < item->size; i++)
		((uint8_t *)buf.data)[i] = byte_at(item, i);
	return buf.handle;
}

static void expect(const struct bp_buf *buf, const struct item *item, size_t offset, size_t size)
{
	test_equal(buf->size, size);
	for (size_t i = 0; i < size; i++)
		test_equal(((const uint8_t *)buf->data)[i], byte_at(item, offset + i));
}

static bp_pool *open_region(struct fixture *fixture, const char *folder, const char *policy,
			    bp_channel **channel)
{
	test_true(snprintf(fixture->backing_file, sizeof(fixture->backing_file), "%s/%s", folder,
			   policy) < (int)sizeof(fixture->backing_file));
	fixture_start(fixture);

	bp_pool *pool = test_connect(fixture->daemon);
	test_ok(bp_channel_open(pool, CHANNEL, CAPACITY, channel));
	return pool;
}

static void store_item(bp_pool *pool, bp_channel *channel, const struct item *item)
{
	const bp_handle named = make(pool, item), sent = item->shared ? named : make(pool, item);

	if (item->shared)
		test_ok(bp_retain(pool, named, NULL));
	test_ok(item->ranged ? bp_send_range(channel, sent, RANGE_OFFSET, RANGE_BYTES, 0)
			     : bp_send(channel, sent, 0));
	test_ok(bp_name_put(pool, item->name, named, 0));
}

/* The daemon is killed under a client that holds a buffer, so its successor has one to sweep. */
static void store_regions(void **state)
{
	struct fixture *fixture = *state;
	bp_channel *channel;
	struct bp_buf buf;

	for (size_t i = 0; i < BP_ARRAY_SIZE(policies); i++) {
		fixture->policy = policies[i];

		bp_pool *pool = open_region(fixture, getenv(STORE_VARIABLE), policies[i], &channel);
		buf.handle = make(pool, &items[0]);
		for (unsigned n = 0; n < N_PASSED; n++) {
			test_ok(bp_send(channel, buf.handle, 0));
			test_ok(bp_recv(channel, &buf, 0));
		}
		for (size_t j = 0; j < BP_ARRAY_SIZE(items); j++)
			store_item(pool, channel, &items[j]);
		test_check(fixture->daemon);
		fixture_kill(fixture);
		bp_close(pool);
	}
}

static void find_item(bp_pool *pool, bp_channel *channel, const struct item *item)
{
	struct bp_buf named, sent;

	test_ok(bp_name_get(pool, item->name, &named));
	expect(&named, item, 0, item->size);
	test_ok(bp_recv(channel, &sent, 0));
	expect(&sent, item, item->ranged ? RANGE_OFFSET : 0,
	       item->ranged ? RANGE_BYTES : item->size);
	test_equal(sent.handle == named.handle, item->shared);

	test_ok(bp_release(pool, sent.handle));
	test_ok(bp_release(pool, named.handle));
	test_ok(bp_name_remove(pool, item->name));
}

static int unpack(void *folder)
{
	const char *sources = getenv("BUFPOOL_SRCDIR");
	char archive[PATH_MAX];

	(void)snprintf(archive, sizeof(archive), "%s/tests/crash/format-1.tar.gz",
		       sources ? sources : ".");
	execlp("tar", "tar", "--no-same-owner", "-xzf", archive, "-C", folder, NULL);
	perror("tar");
	return EXIT_FAILURE;
}

CRASH_TEST(test_regions_of_format_1_are_adopted)
{
	bp_channel *channel;
	struct bp_buf buf;

	test_join(test_fork(unpack, fixture->daemon->dir));
	for (size_t i = 0; i < BP_ARRAY_SIZE(policies); i++) {
		bp_pool *pool = open_region(fixture, fixture->daemon->dir, policies[i], &channel);

		test_equal(pool->region.identity.version, 1);
		test_equal(pool->region.packed, strcmp(policies[i], "packed") == 0);
		fixture_await_clients(pool, 1);
		test_check(fixture->daemon);
		for (size_t j = 0; j < BP_ARRAY_SIZE(items); j++)
			find_item(pool, channel, &items[j]);
		test_equal(bp_recv(channel, &buf, 0), -EAGAIN);
		fixture_assert_empty(pool);
		bp_close(pool);
		fixture_kill(fixture);
	}
}

/* If STORE_VARIABLE names a folder, the program runs no test, and writes the regions there. */
int main(int argc, char **argv)
{
	const struct CMUnitTest storing[] = {
		cmocka_unit_test_setup_teardown(store_regions, kill_setup, kill_teardown),
	};

	if (getenv(STORE_VARIABLE))
		return cmocka_run_group_tests(storing, NULL, NULL);
	return test_main(argc, argv);
}
