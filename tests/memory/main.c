/* Memory goes back when it is idle, serves any request, and is fast at any size. */
#include "tests/memory/common.h"

int main(int argc, char **argv)
{
	static int (*const groups[])(void) = {
		run_hole_tests,		run_fixed_io_tests,
		run_huge_tests,		run_kernel_page_tests,
		run_locked_arena_tests, run_no_punch_tests,
		run_resize_tests,	run_stray_tests,
		run_survivor_tests,	NULL,
	};

	return run_groups(argc, argv, groups);
}
