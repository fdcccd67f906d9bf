/* The daemon's tests. A pattern as the argument selects cases by name. */
#include "tests/daemon/support.h"

static void *patient_daemon;
static int silent_fd = -1;
static struct raw_client quiet_client;

/* The deadline is seconds long, so it runs out while the other cases run. */
static void test_deadline_begins(void **state)
{
	(void)state;
	test_ok(test_daemon_setup(&patient_daemon));
	test_daemon_start(patient_daemon, SMALL_POOL, NULL);
	test_ok(raw_attach(patient_daemon, &quiet_client));
	silent_fd = raw_connect(patient_daemon);
}

static void test_deadline_drops_only_the_unattached(void **state)
{
	(void)state;
	test_true(silent_fd >= 0);
	raw_await_hangup(silent_fd);
	test_equal(log_count(patient_daemon, "did not attach in time"), 1);
	test_ok(raw_grow(quiet_client.fd));
	test_ok(test_daemon_teardown(&patient_daemon));
}

int main(int argc, char *argv[])
{
	const struct CMUnitTest first[] = { cmocka_unit_test(test_deadline_begins) };
	const struct CMUnitTest last[] = {
		cmocka_unit_test(test_deadline_drops_only_the_unattached),
	};

	test_select(argc, argv);

	int n_failed = cmocka_run_group_tests(first, NULL, NULL);
	n_failed += test_run(NULL, NULL, NULL);
	n_failed += cmocka_run_group_tests(last, NULL, NULL);
	return n_failed > 0;
}
