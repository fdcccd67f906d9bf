/* The layout of a region, as the daemons of an earlier release and of this one take turns on it. */
#include <stdio.h>
#include <string.h>

#include "client/core/pool.h"
#include "shm/manage/extension-tables.h"
#include "shm/region/capabilities.h"
#include "shm/region/clients.h"
#include "tests/compat/service.h"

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

static void upgrade_with_kills(struct service *service)
{
	static const char *const points[] = { "extension.lengthened", "extension.stored",
					      "compat.published" };
	const unsigned n_memfds = old_has_extension() ? 1 : 2;

	for (size_t i = 0; i < BP_ARRAY_SIZE(points); i++) {
		/* An extension that has every table already is not written to. */
		const bool optional = old_has_extension() && strstr(points[i], "extension.");
		bool killed = true;

		for (unsigned n_skips = 0; killed; n_skips++) {
			bp_pool *earlier = start_old(service);
			char point[64];

			(void)snprintf(point, sizeof(point), "%s:%u", points[i], n_skips);
			setenv("BUFPOOL_KILL_AT", point, 1);
			killed = !service_start(service, SERVICE_MORTAL);
			test_true(killed || n_skips > 0 || optional);
			if (!killed)
				service_kill(service);
			test_true(service_start(service, SERVICE_NEW));
			expect_upgraded(service, earlier);

			test_equal(service->n_stored, service->backing_file[0] ? 0 : n_memfds);
			service_forget(service, 0);
			unlink(service->backing_file);
		}
	}
}

static void test_memfd_is_upgraded_through_a_kill_at_each_step(void **state)
{
	upgrade_with_kills(*state);
}

static void test_backing_file_is_upgraded_through_a_kill_at_each_step(void **state)
{
	service_use_backing_file(*state);
	upgrade_with_kills(*state);
}

static void test_client_of_a_lost_extension_counts_as_old(void **state)
{
	struct service *service = *state;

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
static void test_child_of_a_connection_from_before_the_upgrade_counts_as_old(void **state)
{
	struct service *service = *state;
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

static void test_new_memfd_survives_a_downgrade(void **state)
{
	downgrade_and_upgrade(*state);
}

static void test_new_backing_file_survives_a_downgrade(void **state)
{
	service_use_backing_file(*state);
	downgrade_and_upgrade(*state);
}

static void test_old_daemon_refuses_a_second_memfd_and_harms_nothing(void **state)
{
	struct service *service = *state;
	bp_pool *earlier = start_old(service);

	test_true(service_start(service, SERVICE_NEW));
	service_kill(service);
	test_true(!service_start(service, SERVICE_OLD));
	test_true(service_start(service, SERVICE_NEW));
	expect_upgraded(service, earlier);
}

#define CASE(function) cmocka_unit_test_setup_teardown(function, service_setup, service_teardown)

int main(void)
{
	const struct CMUnitTest cases[] = {
		CASE(test_memfd_is_upgraded_through_a_kill_at_each_step),
		CASE(test_backing_file_is_upgraded_through_a_kill_at_each_step),
		CASE(test_new_memfd_survives_a_downgrade),
		CASE(test_new_backing_file_survives_a_downgrade),
	};
	const struct CMUnitTest second_memfd_cases[] = {
		CASE(test_client_of_a_lost_extension_counts_as_old),
		CASE(test_child_of_a_connection_from_before_the_upgrade_counts_as_old),
		CASE(test_old_daemon_refuses_a_second_memfd_and_harms_nothing),
	};
	int n_failed = cmocka_run_group_tests(cases, NULL, NULL);

	if (!old_has_extension())
		n_failed += cmocka_run_group_tests(second_memfd_cases, NULL, NULL);
	return n_failed;
}
