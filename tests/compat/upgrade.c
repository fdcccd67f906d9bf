/* The layout of a region, as the daemons of an earlier release and of this one take turns on it. */
#include <stdio.h>
#include <string.h>

#include "client/core/pool.h"
#include "shm/manage/extension-tables.h"
#include "shm/region/capabilities.h"
#include "shm/region/clients.h"
#include "tests/compat/service.h"
#include "tests/kill/passes.h"

#define KEPT_BYTES 300000U

static void put_kept(bp_pool *pool)
{
	struct bp_buf buf;

	test_ok(bp_alloc(pool, KEPT_BYTES, &buf));
	test_fill(buf.data, buf.size, 1);
	test_ok(bp_name_put(pool, "kept", buf.handle, 0));
}

/* The buffer above a chunk makes the connection talk to the present daemon. */
static void expect_working(bp_pool *pool)
{
	struct bp_buf buf;

	test_ok(bp_name_get(pool, "kept", &buf));
	test_true(buf.size == KEPT_BYTES && test_verify(buf.data, buf.size, 1));
	test_ok(bp_release(pool, buf.handle));
	test_ok(bp_alloc(pool, 2 * BP_MIB, &buf));
	test_ok(bp_release(pool, buf.handle));
	test_ok(bp_trim(pool));
}

static bool all_are_new(const bp_pool *pool)
{
	return bp_clients_all_have(&pool->region, BP_CAP_EXTENSION);
}

/* A connection that a daemon of 0.1 admitted has no extension, and so counts as old for ever. */
static bool old_has_extension(void)
{
	return !service_old_is("0.1");
}

/* Returns a connection from before the upgrade. */
static bp_pool *start_old(struct service *service)
{
	test_true(service_start(service, SERVICE_OLD));

	bp_pool *pool = test_connect(service->daemon);
	test_equal(pool->region.extension.id != 0, old_has_extension());
	put_kept(pool);
	service_kill(service);
	return pool;
}

static void expect_upgraded(struct service *service, bp_pool *earlier)
{
	bp_pool *later = test_connect(service->daemon);

	for (const struct bp_table_spec *spec = bp_table_specs; spec->kind; spec++)
		test_true(later->region.extension.tables[spec->kind]);
	test_true(bp_daemon_has(&later->region, BP_CAP_EXTENSION));
	expect_working(earlier);
	expect_working(later);
	test_equal(all_are_new(later), old_has_extension());
	test_check(service->daemon);

	bp_close(earlier);
	test_eventually(all_are_new(later));
	service_kill(service);
	test_true(service_start(service, SERVICE_NEW));
	expect_working(later);
	test_true(all_are_new(later));
	bp_close(later);
	service_kill(service);
}

static bool kill_upgrading_daemon(void *context)
{
	struct service *service = context;
	const unsigned n_memfds = old_has_extension() ? 1 : 2;
	bp_pool *earlier = start_old(service);
	const bool killed = !service_start(service, SERVICE_MORTAL);

	if (!killed)
		service_kill(service);
	test_true(service_start(service, SERVICE_NEW));
	expect_upgraded(service, earlier);

	test_equal(service->n_stored, service->backing_file[0] ? 0 : n_memfds);
	service_forget(service, 0);
	unlink(service->backing_file);
	return killed;
}

static bool is_in_upgrade(const char *point)
{
	return strstr(point, "extension.") == point || strcmp(point, "compat.published") == 0;
}

static void upgrade_with_kills(struct service *service)
{
	struct passes passes = { .daemon = service->daemon,
				 .context = service,
				 .wants = is_in_upgrade };

	service->setting = passes.setting;
	passes_play(&passes, kill_upgrading_daemon, "the upgrading daemon died", PASSES_ALL);
	service->setting = NULL;
	test_true(passes_reached(&passes, "compat.published"));

	/* An extension that has every table already is not written to. */
	if (!old_has_extension()) {
		test_true(passes_reached(&passes, "extension.lengthened"));
		test_true(passes_reached(&passes, "extension.stored"));
	}
}

/* An upgrade from a release without the extension adds a second memfd. */
static void need_second_memfd(void)
{
	if (old_has_extension())
		test_skip("an upgrade from this release adds no second memfd");
}

SERVICE_TEST(test_memfd_is_upgraded_through_a_kill_at_each_step)
{
	upgrade_with_kills(service);
}

SERVICE_TEST(test_backing_file_is_upgraded_through_a_kill_at_each_step)
{
	service_use_backing_file(service);
	upgrade_with_kills(service);
}

SERVICE_TEST(test_client_of_a_lost_extension_counts_as_old)
{
	need_second_memfd();
	bp_close(start_old(service));
	test_true(service_start(service, SERVICE_NEW));

	bp_pool *earlier = test_connect(service->daemon);
	test_true(all_are_new(earlier));
	service_kill(service);
	service_forget(service, 1);
	test_true(service_start(service, SERVICE_NEW));
	test_true(!all_are_new(earlier));
	expect_upgraded(service, earlier);
}

/* It shares its parent's view of the region, which has no extension, and may outlive the parent. */
SERVICE_TEST(test_child_of_a_connection_from_before_the_upgrade_counts_as_old)
{
	need_second_memfd();

	bp_pool *earlier = start_old(service), *child = NULL;
	struct bp_client_info shown;

	test_true(service_start(service, SERVICE_NEW));
	test_ok(bp_connect_child(earlier, &child));
	test_equal(child->region.extension.id, 0);
	test_true(bp_client_read(&child->region, bp_token_slot(child->region.token), &shown));
	test_equal(shown.capabilities, 0);
	expect_working(child);
	bp_close(child);
	bp_close(earlier);
}

static void downgrade_and_upgrade(struct service *service)
{
	test_true(service_start(service, SERVICE_NEW));

	bp_pool *pool = test_connect(service->daemon);
	put_kept(pool);
	bp_close(pool);
	service_kill(service);

	test_true(service_start(service, SERVICE_OLD));
	pool = test_connect(service->daemon);
	expect_working(pool);
	service_kill(service);

	test_true(service_start(service, SERVICE_NEW));
	expect_upgraded(service, pool);
}

SERVICE_TEST(test_new_memfd_survives_a_downgrade)
{
	downgrade_and_upgrade(service);
}

SERVICE_TEST(test_new_backing_file_survives_a_downgrade)
{
	service_use_backing_file(service);
	downgrade_and_upgrade(service);
}

SERVICE_TEST(test_old_daemon_refuses_a_second_memfd_and_harms_nothing)
{
	need_second_memfd();

	bp_pool *earlier = start_old(service);

	test_true(service_start(service, SERVICE_NEW));
	service_kill(service);
	test_true(!service_start(service, SERVICE_OLD));
	test_true(service_start(service, SERVICE_NEW));
	expect_upgraded(service, earlier);
}
