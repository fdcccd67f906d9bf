/* The I/O layer against a real daemon and kernel. An argument picks tests by a pattern. */
#include "tests/io/fixture.h"

static struct io_fixture shared;

/* CMocka does not count a group whose teardown fails. */
static int n_unsound_daemons;

static int start_shared(void **state)
{
	void *daemon = NULL;
	const int r = test_daemon_setup(&daemon);

	shared.daemon = daemon;
	*state = &shared;
	if (r == 0)
		test_daemon_start(daemon, "--size", "64M", "--max-order", "9", NULL);
	return r;
}

static int stop_shared(void **state)
{
	void *daemon = shared.daemon;

	(void)state;
	n_unsound_daemons++;
	test_check(daemon);

	const int r = test_daemon_teardown(&daemon);
	n_unsound_daemons -= r == 0;
	return r;
}

static int run(const char *name, const struct io_suite *suite, bool shares)
{
	print_message("%s\n", name);
	return _cmocka_run_group_tests(name, suite->tests, suite->n_tests,
				       shares ? start_shared : NULL, shares ? stop_shared : NULL);
}

static int run_on_path(const char *path, uint32_t ring_flags)
{
	shared.ring_flags = ring_flags;
	print_message("--- %s\n", path);
	return run("files", &io_files, true) + run("storage", &io_storage, true) +
	       run("pipes", &io_pipes, true) + run("streams", &io_streams, true) +
	       run("terminals", &io_terminals, true) + run("sockets", &io_sockets, true) +
	       run("connections", &io_connections, true) + run("datagrams", &io_datagrams, true) +
	       run("vectors", &io_vectors, true) + run("timeouts", &io_timeouts, true) +
	       run("mixtures", &io_mixtures, true);
}

int main(int argc, char **argv)
{
	int n_failed = 0;

	if (argc > 1)
		cmocka_set_test_filter(argv[1]);
	n_failed += run_on_path("fixed buffers", 0);
	n_failed += run_on_path("unregistered buffers", BP_RING_NO_FIXED);
	n_failed += run_on_path("system calls", BP_RING_NO_URING);
	n_failed += run("windows", &io_windows, false);
	n_failed += run("registries", &io_registries, false);
	n_failed += run("fallbacks", &io_fallbacks, false);
	n_failed += run("zero copy", &io_zero_copy, false);
	n_failed += run("dropped completions", &io_dropped, false);
	n_failed += run("lifetimes", &io_lifetimes, false);
	n_failed += run("lingering", &io_lingering, false);
	return n_failed + n_unsound_daemons > 0;
}
