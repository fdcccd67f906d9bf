/* Connections, buffers, channels and names, with real processes and a real daemon. */
#include "tests/api/groups.h"
#include "tests/api/support.h"

int main(int argc, char **argv)
{
	static int (*const groups[])(void) = {
		run_connection_tests, run_buffer_tests,	 run_misuse_tests, run_process_tests,
		run_child_tests,      run_memory_tests,	 run_quota_tests,  run_full_disk_tests,
		run_channel_tests,    run_waiting_tests, run_name_tests,   NULL,
	};

	return run_groups(argc, argv, groups);
}
