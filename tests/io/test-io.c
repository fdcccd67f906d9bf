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

static int run_on_path(const char *path, uint32_t ring_flags)
{
	shared.ring_flags = ring_flags;
	print_message("--- %s\n", path);
	return test_run(io_setup, start_shared, stop_shared);
}

int main(int argc, char **argv)
{
	int n_failed = 0;

	test_select(argc, argv);
	n_failed += run_on_path("fixed buffers", 0);
	n_failed += run_on_path("unregistered buffers", BP_RING_NO_FIXED);
	n_failed += run_on_path("system calls", BP_RING_NO_URING);
	n_failed += test_run(io_setup_alone, NULL, NULL);
	return n_failed + n_unsound_daemons > 0;
}
