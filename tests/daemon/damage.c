/* Garbage over each table of the region: the daemon must go on answering, and tell of it. */

#include "tests/daemon/support.h"

/* Of the large tables, the part that the small pool's first chunks use. */
#define SPOILT_BYTES_MAX (2 * BP_MIB)

struct table {
	const char *name;
	size_t field; /* the offset of its pointer in struct bp_region */
	bool reported; /* the daemon must notice noise there; the rest is left to an audit */
};

#define TABLE(name, reported) \
	{ \
#name, offsetof(struct bp_region, name), reported \
	}

/* In the order of the format: each ends where the next begins. */
static const struct table tables[] = {
	TABLE(header, true),	   TABLE(record_limits, true), TABLE(used_chunks, true),
	TABLE(spare_chunks, true), TABLE(arenas, true),	       TABLE(pending_chunks, true),
	TABLE(chunks, true),	   TABLE(clients, true),       TABLE(bindings, false),
	TABLE(name_hashes, false), TABLE(names, true),	       TABLE(channels, true),
	TABLE(rings, false),	   TABLE(sites, false),	       TABLE(chunk_metadata, true),
	TABLE(records, true),	   TABLE(cells, true),	       TABLE(aux_records, false),
	TABLE(data, false),
};

enum garbage {
	NOISE, /* every byte */
	SPRINKLE, /* small numbers here and there, which pass range checks */
	ONES,
	N_GARBAGES
};

static uint8_t *table_start(const struct bp_region *region, const struct table *table)
{
	uint8_t *start;

	memcpy(&start, (const char *)region + table->field, sizeof(start));
	return start;
}

static void spoil(const struct bp_region *region, const struct table *table, enum garbage garbage,
		  uint64_t *seed)
{
	uint8_t *start = table_start(region, table), *end = table_start(region, table + 1);

	/* A spoilt identity is refused at adoption, and has a test of its own. */
	if (start == region->base)
		start += sizeof(struct bp_identity);
	test_true(start < end);

	const size_t size = BP_MIN((size_t)(end - start), SPOILT_BYTES_MAX);
	if (garbage == NOISE)
		test_fill(start, size, test_random(seed));
	else if (garbage == ONES)
		memset(start, 0xff, size);
	else
		for (size_t at = test_random(seed) % 8; at < size; at += test_random(seed) % 24)
			start[at] = (uint8_t)(test_random(seed) % 5);
}

/* Leaves buffers of every kind, in every state that lasts. */
static int use_everything(void *daemon)
{
	bp_pool *pool = test_connect(daemon), *sharer = test_connect(daemon);
	bp_channel *channel;
	struct bp_buf buf;

	test_ok(bp_channel_open(pool, "queue", 64, &channel));
	for (unsigned i = 0; i < 75; i++) {
		char name[] = { (char)('0' + i), '\0' };

		test_ok(bp_alloc(pool, (size_t)16 << i % 14, &buf));
		if (i % 3 == 0)
			test_ok(bp_retain(sharer, buf.handle, NULL));
		if (i % 5 == 0)
			test_ok(bp_send(channel, buf.handle, 0));
		else if (i % 5 == 1)
			test_ok(bp_name_put(pool, name, buf.handle, 0));
		else if (i % 5 == 2)
			test_ok(bp_release(pool, buf.handle));
	}
	test_ok(bp_alloc(pool, 2 * SMALL_CHUNK_BYTES + 1, &buf));
	return raise(SIGSTOP);
}

static void assert_answered(int result)
{
	test_true(result == 0 || result == -ENOMEM || result == -EUCLEAN);
}

/* A sweep, an attach, every request, and rounds of decay. */
static void put_to_work(struct test_daemon *daemon)
{
	struct raw_client client;

	test_ok(raw_attach(daemon, &client));
	test_ok(raw_settle(client.fd));
	assert_answered(raw_grow(client.fd));
	assert_answered(raw_huge(client.fd, 3 * SMALL_CHUNK_BYTES));
	usleep(3000);
	test_ok(raw_trim(client.fd));
	bp_wire_fds_close(&client.lease);
	test_ok(raw_settle(client.fd));
	raw_close(&client);
	test_ok(test_daemon_stop(daemon, SIGTERM));
}

static bool pauses_outside_arenas(const struct test_daemon *daemon, const struct bp_region *region)
{
	pause_daemon(daemon);
	for (uint32_t arena = 0; arena < region->n_arenas; arena++) {
		if (region->arenas[arena].lock.word) {
			test_ok(kill(daemon->pid, SIGCONT));
			return false;
		}
	}
	return true;
}

/* An arena whose lock's holder has died is rebuilt, and garbage in it goes unseen. */
static void kill_outside_arenas(struct test_daemon *daemon, const struct bp_region *region)
{
	test_eventually(pauses_outside_arenas(daemon, region));
	test_daemon_stop(daemon, SIGKILL);
}

/* Whether the daemon reported damage. The region is in the store, as it were, or in use. */
static bool survive(struct test_daemon *daemon, const struct table *table, enum garbage garbage,
		    bool before_adoption, uint64_t *seed)
{
	struct launch how = { .options = { "--decay", "1ms" } };
	struct raw_client vandal;
	struct bp_region region;

	(void)unlink(daemon->log);
	launch_serving(daemon, &how);
	const pid_t user = test_fork(use_everything, daemon);
	test_true(test_await_stop(user));
	test_ok(raw_attach(daemon, &vandal));
	raw_map(&vandal, &region);

	if (before_adoption)
		kill_outside_arenas(daemon, &region);
	spoil(&region, table, garbage, seed);
	test_kill(user);
	if (before_adoption) {
		how.fds[0] = vandal.lease.fd[0];
		launch_serving(daemon, &how);
	}
	put_to_work(daemon);

	bp_region_unmap(&region);
	raw_close(&vandal);
	return log_count(daemon, "damaged") > 0;
}

static void spoil_each_table(struct test_daemon *daemon, bool before_adoption)
{
	uint64_t seed = test_seed();
	unsigned n_unreported = 0;

	for (const struct table *table = tables; table[0].field != offsetof(struct bp_region, data);
	     table++) {
		const enum garbage other = 1 + test_random(&seed) % (N_GARBAGES - 1);

		print_message("%s ", table->name);
		(void)fflush(stdout);
		if (!survive(daemon, table, NOISE, before_adoption, &seed) && table->reported) {
			print_message("(NOT REPORTED) ");
			n_unreported++;
		}
		survive(daemon, table, other, before_adoption, &seed);
	}
	print_message("\n");
	test_equal(n_unreported, 0);
}

DAEMON_TEST(test_garbage_under_a_running_daemon)
{
	spoil_each_table(daemon, false);
}

DAEMON_TEST(test_garbage_before_an_adoption)
{
	spoil_each_table(daemon, true);
}

DAEMON_TEST(test_identity_is_restored_and_counts_are_logged)
{
	struct raw_client vandal;
	struct bp_region region;

	test_daemon_start(daemon, SMALL_POOL, "--backing-file", PATH_IN(daemon, "pool"), NULL);
	put_keepsake(daemon);
	test_ok(raw_attach(daemon, &vandal));
	raw_map(&vandal, &region);
	test_equal(log_count(daemon, "damaged"), 0);

	test_fill(region.base, sizeof(struct bp_identity), 1);
	assert_keepsake(daemon);
	test_true(log_count(daemon, "identity was overwritten") > 0);

	bp_region_damage(&region, "as a client would");
	test_ok(raw_trim(vandal.fd));
	test_eventually(log_count(daemon, "a client has met overwritten metadata") == 1);

	/* The next daemon would refuse the file. */
	test_fill(region.base, sizeof(struct bp_identity), 2);
	test_ok(test_daemon_stop(daemon, SIGTERM));
	test_daemon_restart(daemon);
	assert_keepsake(daemon);
	bp_region_unmap(&region);
	raw_close(&vandal);
}
