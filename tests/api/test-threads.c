/* Threads' lives and what they share. */
#include "tests/api/groups.h"
#include "tests/api/support.h"

int main(int argc, char **argv)
{
	static int (*const groups[])(void) = {
		run_thread_life_tests,
		run_thread_sharing_tests,
		NULL,
	};

	return run_groups(argc, argv, groups);
}
