/* The index of names and channels: it spares the scan, and never changes an answer. */
#include "shm/share/name-index.h"

#include <stdio.h>
#include <string.h>

#include "client/core/pool.h"
#include "tests/harness/buffers.h"
#include "tests/harness/raw.h"

struct name {
	char text[24];
};

static struct name name_of(uint64_t number)
{
	struct name name;

	(void)snprintf(name.text, sizeof(name.text), "name-%u", (unsigned)number);
	return name;
}

#define NAME(number) (name_of(number).text)

static struct bp_name_index *index_of(bp_pool *pool, enum bp_indexed table)
{
	return (struct bp_name_index *)pool->region.extension.tables[BP_TABLE_NAME_INDEXES] + table;
}

/* How many entries a search for this name proposes, or -1 if a scan would have to follow. */
static int n_proposed(bp_pool *pool, enum bp_indexed table, const char *name)
{
	struct bp_name_search search;
	int n = 0;

	bp_name_search_start(&search, &pool->region, table, bp_names_hash(name));
	while (bp_name_search_next(&search) >= 0)
		n++;
	return bp_name_search_was_complete(&search) ? n : -1;
}

static void expect(bp_pool *pool, const char *name, bp_handle handle)
{
	struct bp_buf buf = { 0 };

	test_equal(bp_name_get(pool, name, &buf), handle ? 0 : -ENOENT);
	test_equal(buf.handle, handle);
	if (handle)
		test_ok(bp_release(pool, handle));
}

static bp_handle put(bp_pool *pool, const char *name)
{
	const bp_handle handle = must_alloc(pool, 16);

	test_ok(bp_name_put(pool, name, handle, 0));
	return handle;
}

DAEMON_TEST(test_search_of_a_full_table_is_short)
{
	bp_channel *channel = NULL;

	test_daemon_start(daemon, "--size", "64M", NULL);

	bp_pool *pool = test_connect(daemon);
	for (uint64_t i = 0; i < BP_NAMES_MAX; i++)
		put(pool, NAME(i));
	for (uint64_t i = 0; i < BP_CHANNELS_MAX; i++) {
		test_ok(bp_channel_open(pool, NAME(i), 1, &channel));
		bp_channel_close(channel);
	}
	for (uint64_t i = 0; i < 2 * BP_NAMES_MAX; i++) {
		test_between(n_proposed(pool, BP_INDEXED_NAMES, NAME(i)), i < BP_NAMES_MAX, 10);
		test_between(n_proposed(pool, BP_INDEXED_CHANNELS, NAME(i)), i < BP_CHANNELS_MAX,
			     10);
	}
	test_equal(bp_name_put(pool, "more", must_alloc(pool, 16), 0), -ENOSPC);
	test_ok(bp_name_remove(pool, NAME(77)));
	expect(pool, "more", put(pool, "more"));
	test_check(daemon);
	bp_close(pool);
}

DAEMON_TEST(test_names_agree_with_a_model)
{
	bp_handle handles[300] = { 0 };
	uint64_t random = test_seed();

	test_daemon_start(daemon, "--size", "64M", NULL);

	bp_pool *pool = test_connect(daemon);
	for (unsigned step = 0; step < 20000; step++) {
		const uint64_t number = test_random(&random) % BP_ARRAY_SIZE(handles);
		bp_handle *handle = &handles[number];

		expect(pool, NAME(number), *handle);
		if (test_random(&random) % 2) {
			*handle = put(pool, NAME(number));
		} else {
			test_equal(bp_name_remove(pool, NAME(number)), *handle ? 0 : -ENOENT);
			*handle = 0;
		}
	}
	test_true(pool->region.header->n_names <= BP_ARRAY_SIZE(handles));
	test_check(daemon);
	bp_close(pool);
}

DAEMON_TEST(test_index_is_distrusted_beside_an_older_client)
{
	test_daemon_start(daemon, "--size", "64M", NULL);

	bp_pool *pool = test_connect(daemon);
	const bp_handle handle = put(pool, "a");
	struct raw_client older;
	test_ok(raw_attach(daemon, &older));

	/* As if that client had put the name. */
	memset((void *)index_of(pool, BP_INDEXED_NAMES)->heads, 0, BP_NAMES_MAX * sizeof(uint16_t));
	test_equal(n_proposed(pool, BP_INDEXED_NAMES, "a"), -1);
	expect(pool, "a", handle);
	raw_close(&older);
	expect(pool, "a", handle);
	test_eventually(n_proposed(pool, BP_INDEXED_NAMES, "a") == 1);
	bp_close(pool);
}

DAEMON_TEST(test_damaged_index_is_named_and_hangs_nobody)
{
	char output[1024];

	test_daemon_start(daemon, "--size", "64M", NULL);

	bp_pool *pool = test_connect(daemon);
	struct bp_name_index *index = index_of(pool, BP_INDEXED_NAMES);
	put(pool, "a");

	const bp_handle handle = put(pool, "b");
	memset((void *)index->heads, 0, sizeof(index->heads));
	test_true(test_tool(daemon, output, sizeof(output), "check", NULL) != 0);
	test_true(strstr(output, "missing from the index"));

	for (size_t i = 0; i < BP_NAMES_MAX; i++)
		index->heads[i] = index->next[i] = 1;
	expect(pool, "b", handle);
	expect(pool, "c", 0);
	bp_close(pool);
}
