/* What stat and doctor say about a pool's memory and tables. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>

#include "client/core/pool.h"
#include "client/uplink/uplink.h"
#include "shm/region/shape.h"
#include "tests/harness/fixture.h"
#include "tests/harness/raw.h"

static char output[1 << 16];

static void assert_shown(const char *text)
{
	if (!strstr(output, text))
		test_fail("no '%s' in: %s", text, output);
}

static void assert_finding(const struct fixture *f, int status, const char *text)
{
	test_equal(test_tool(f->daemon, output, sizeof(output), "doctor", NULL), status);
	assert_shown(text);
}

POOL_TEST(test_stat_shows_what_is_resident)
{
	struct hoard hoard = hoard_gather(f->pool, 64, POOL_BYTES / 64);

	/* Each buffer has a record of 16 bytes. */
	const uint64_t metadata_bytes = test_metric(f->daemon, "metadata_bytes");
	test_between(metadata_bytes, hoard.n * 16, hoard.n * 16 + 2 * BP_MIB);
	test_between(test_metric(f->daemon, "resident_bytes") - POOL_BYTES, metadata_bytes,
		     metadata_bytes + BP_MIB);

	hoard_release(&hoard);
	test_ok(bp_trim(f->pool));
	test_true(test_metric(f->daemon, "resident_bytes") < POOL_BYTES / 4);
}

POOL_TEST(test_stat_shows_what_rings_have_pinned)
{
	bp_cleanup(bp_closep) int fd = open("/dev/zero", O_RDONLY | O_CLOEXEC);
	const struct bp_buf buf = alloc_filled(f->pool, PAGE_BYTES, 1);
	struct bp_completion completion;
	struct bp_io_stats stats;
	bp_ring *ring;

	test_ok(bp_ring_open(f->pool, NULL, 0, &ring));
	test_ok(bp_ring_read(ring, fd, &buf, 0, 0, 0));
	test_ok(bp_ring_wait(ring, &completion, 1, &(size_t){ 0 }, PATIENCE_MS));
	test_ok(bp_ring_get_stats(ring, &stats, sizeof(stats)));
	if (stats.registered_bytes == 0)
		test_skip("this host registers no buffers with io_uring");
	test_equal(test_metric(f->daemon, "pinned_bytes"), stats.registered_bytes);
	bp_ring_close(ring);
	test_equal(test_metric(f->daemon, "pinned_bytes"), 0);
}

BARE_TEST(test_the_pool_can_be_inspected_at_the_limit_of_clients)
{
	bp_pool *refused = NULL;

	fixture_start(f, SMALL_POOL, "--max-clients", "1");
	test_equal(test_metric(f->daemon, "clients"), 1);
	test_equal(bp_connect(f->daemon->socket, &refused), -EUSERS);
	assert_finding(f, 1, "the table of clients is full: 1 of 1");
	assert_shown("raise max-clients");

	test_ok(bp_name_put(f->pool, "kept", alloc_number(f->pool, 0x6b6f), 0));
	test_ok(test_tool(f->daemon, output, sizeof(output), "ls", NULL));
	test_equal_text(output, "kept\n");
	test_ok(test_tool(f->daemon, output, sizeof(output), "get", "kept", NULL));
	test_equal_text(output, "ok");
	test_ok(test_tool(f->daemon, output, sizeof(output), "rm", "kept", NULL));
}

POOL_TEST(test_doctor_advises_no_limit_beyond_the_most)
{
	static struct raw_client clients[BP_CLIENTS_MAX - 1];
	struct rlimit limit;

	test_ok(getrlimit(RLIMIT_NOFILE, &limit));
	if (limit.rlim_max < 2 * BP_CLIENTS_MAX + 100)
		test_skip("the limit on descriptors is too low for 2000 clients");
	test_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){ limit.rlim_max, limit.rlim_max }));
	for (size_t i = 0; i < BP_ARRAY_SIZE(clients); i++)
		test_ok(raw_attach(f->daemon, &clients[i]));

	test_ok(test_tool(f->daemon, output, sizeof(output), "ls", NULL));
	assert_finding(f, 1, "the table of clients is full: 2000 of 2000");
	test_true(!strstr(output, "max-clients"));
	for (size_t i = 0; i < BP_ARRAY_SIZE(clients); i++)
		raw_close(&clients[i]);
	test_ok(setrlimit(RLIMIT_NOFILE, &limit));
}

POOL_TEST(test_doctor_tells_full_from_fragmented)
{
	struct hoard hoard = hoard_gather(f->pool, 256, POOL_BYTES / 256);

	assert_finding(f, 0, "warn  memory      full: 16 MiB of 16 MiB");
	test_true(!strstr(output, "raise size")); /* it is at max-size */
	thin_out(&hoard, 32);
	assert_finding(f, 0, "warn  memory      fragmented: 512 KiB of 16 MiB");
	hoard_release(&hoard);
	assert_finding(f, 0, "ok    memory      0 B of 16 MiB");

	hoard = hoard_gather(f->pool, 64 * BP_KIB, POOL_BYTES / (64 * BP_KIB));
	thin_out(&hoard, 16);
	assert_finding(f, 0, "note  memory      fragmented: 1 MiB of 16 MiB");
	hoard_release(&hoard);
}

BARE_TEST(test_doctor_says_when_survivors_keep_a_large_buffer_out)
{
	struct bp_buf buf;
	bp_pool *pools[8];

	/* Each connection has an arena of its own, and leaves a survivor in a new chunk. */
	fixture_start(f, "--size", "4M", "--max-order", "7", "--arenas", "8");
	for (size_t i = 0; i < BP_ARRAY_SIZE(pools); i++) {
		pools[i] = test_connect(f->daemon);
		test_ok(bp_uplink_grow(pools[i]->link, &(uint32_t){ 0 }, CHUNK_BYTES / PAGE_BYTES,
				       BP_UPLINK_PATIENT));
		alloc_filled(pools[i], PAGE_BYTES, i);
	}
	test_equal(bp_alloc(f->pool, CHUNK_BYTES, &buf), -ENOMEM);
	assert_finding(f, 0,
		       "warn  places      the size has room for 3.9 MiB, but no buffer above ");
	assert_shown("live buffers lie in 8 of the pool's 8 places");
	assert_shown("a larger max-size");
	test_true(!strstr(output, "unpooled"));

	for (size_t i = 0; i < BP_ARRAY_SIZE(pools); i++)
		bp_close(pools[i]);
	assert_finding(f, 0, "ok    memory");
	test_true(!strstr(output, "warn  places"));
}

POOL_TEST(test_doctor_names_the_largest_holder)
{
	char client[64];

	alloc_filled(f->pool, CHUNK_BYTES, 1);
	snprintf(client, sizeof(client), "the largest has 1 MiB: %.32s (pid %d,",
		 program_invocation_short_name, getpid());
	assert_finding(f, 0, client);

	test_ok(bp_name_put(f->pool, "model\n", alloc_filled(f->pool, 2 * BP_MIB, 1).handle, 0));
	assert_finding(f, 0, "1 named buffer, led by 'model\\x0a' with 2 MiB");

	test_ok(bp_send(open_channel(f->pool, "unread", 1),
			alloc_filled(f->pool, 3 * BP_MIB, 1).handle, 0));
	assert_finding(f, 0, "has 3 MiB: the channel 'unread', in 1 message");
}

POOL_TEST(test_a_full_table_is_named)
{
	char name[16];

	assert_finding(f, 0, "ok    tables");
	for (unsigned i = 0; i < BP_NAMES_MAX; i++) {
		snprintf(name, sizeof(name), "%u", i);
		test_ok(bp_name_put(f->pool, name, alloc_number(f->pool, i), 0));
		if (i < 900)
			bp_channel_close(open_channel(f->pool, name, 1));
	}
	assert_finding(f, 0, "the table of names is full: 16384 of 16384");
	assert_shown("the table of channels is nearly full: 900 of 1024");

	test_equal(test_tool(f->daemon, output, sizeof(output), "put", "more", "/dev/null", NULL),
		   1);
	assert_shown("the table of names is full");
}
