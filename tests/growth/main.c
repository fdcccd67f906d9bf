/* Getting memory from a pool that is crowded, slow or full, and what the daemon spends on that. */
#include "tests/api/support.h"
#include "tests/growth/groups.h"

int main(int argc, char **argv)
{
	static int (*const groups[])(void) = { run_crowd_tests,	  run_sweep_tests,  run_room_tests,
					       run_finding_tests, run_export_tests, NULL };

	return run_groups(argc, argv, groups);
}
