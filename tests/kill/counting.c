/* Linked with --wrap=bp_kill_point_pass, into the tests and into their daemon. */
#include <stdlib.h>

#include "tests/kill/coverage.h"

void count_and_pass(const char *name) __asm__("__wrap_bp_kill_point_pass");
void just_pass(const char *name) __asm__("__real_bp_kill_point_pass");

static struct coverage *counting;

void count_and_pass(const char *name)
{
	if (counting)
		coverage_find(counting, name)->n_passes++;
	just_pass(name);
}

void coverage_start(const char *path)
{
	counting = coverage_map(path);
	for (size_t i = 0; bp_kill_point_name(i); i++)
		coverage_find(counting, bp_kill_point_name(i));
}

void coverage_stop(void)
{
	counting = NULL;
}

__attribute__((constructor)) static void start_from_environment(void)
{
	const char *path = getenv("BUFPOOL_KILL_COVERAGE");

	if (path)
		coverage_start(path);
}
