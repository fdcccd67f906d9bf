/* ByteBuf's numbers, strings, searches and copies, and composites. */
#include "tests/api/support.h"
#include "tests/bytebuf/groups.h"

int main(int argc, char **argv)
{
	static int (*const groups[])(void) = {
		run_value_tests,
		run_overlap_tests,
		run_life_tests,
		run_content_model_tests,
		run_composite_tests,
		run_composite_model_tests,
		NULL,
	};

	return run_groups(argc, argv, groups);
}
