/* ByteBuf, under each of its allocators. */
#include "tests/api/groups.h"
#include "tests/api/support.h"

int main(int argc, char **argv)
{
	static int (*const groups[])(void) = {
		run_allocator_tests, run_accessor_tests, run_view_tests, run_model_tests, NULL,
	};

	return run_groups(argc, argv, groups);
}
