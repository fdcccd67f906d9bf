#include "tests/harness/fixture.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

int fixture_setup(void **state)
{
	static struct fixture fixture;
	void *daemon = NULL;

	if (test_daemon_setup(&daemon) < 0)
		return -1;
	fixture = (struct fixture){
		.daemon = daemon,
		.board = mmap(NULL, sizeof(struct board), PROT_READ | PROT_WRITE,
			      MAP_SHARED | MAP_ANONYMOUS, -1, 0),
	};
	*state = &fixture;
	return fixture.board == MAP_FAILED ? -1 : 0;
}

int fixture_setup_started(void **state)
{
	if (fixture_setup(state) < 0)
		return -1;

	struct fixture *f = *state;

	fixture_start(f, SMALL_POOL, "--arenas", "4", "--decay", "1h");
	return 0;
}

int fixture_teardown(void **state)
{
	struct fixture *f = *state;
	void *daemon = f->daemon;

	if (f->daemon->pid)
		test_check(f->daemon);
	bp_close(f->pool);
	munmap(f->board, sizeof(*f->board));
	return test_daemon_teardown(&daemon);
}

void step_done(const struct fixture *f)
{
	f->board->step++;
}

void step_await(const struct fixture *f, unsigned n_steps)
{
	test_eventually(f->board->step >= n_steps);
}

static bool sleeps(pid_t id)
{
	char text[512] = "";

	snprintf(text, sizeof(text), "/proc/%d/stat", id);

	bp_cleanup(bp_closep) int fd = open(text, O_RDONLY | O_CLOEXEC);

	test_true(fd >= 0 && read(fd, text, sizeof(text) - 1) > 0);
	return strstr(text, ") S ") != NULL;
}

void await_sleep(pid_t id)
{
	test_eventually(sleeps(id));
}

void assert_whole_budget(bp_pool *pool, size_t size)
{
	struct hoard hoard = hoard_gather(pool, size, POOL_BYTES / size + 1);

	hoard_release(&hoard);
	test_equal(hoard.n, POOL_BYTES / size);
	test_equal(hoard.error, -ENOMEM);
}
