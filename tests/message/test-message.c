/* Endpoints, with real processes and a real daemon. */
#include "tests/message/support.h"

int main(int argc, char **argv)
{
	static int (*const groups[])(void) = {
		run_open_tests,
		run_header_tests,
		run_job_tests,
		run_topic_tests,
		run_lossy_tests,
		run_request_tests,
		run_envelope_tests,
		run_limit_tests,
		run_wait_tests,
		run_poll_tests,
		NULL,
	};

	return run_groups(argc, argv, groups);
}
