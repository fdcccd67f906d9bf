/* What the library and the commands make of a pool whose metadata has been overwritten. */
#include "tests/api/support.h"
#include "tests/damage/groups.h"

int main(int argc, char **argv)
{
	static int (*const groups[])(void) = { run_finding_tests, run_page_tests, NULL };

	return run_groups(argc, argv, groups);
}
