#include "tests/cache/support.h"

int main(int argc, char **argv)
{
	if (argc > 1)
		cmocka_set_test_filter(argv[1]);
	return run_batches() | run_counts() | run_hazards() | run_name_index() | run_quota() |
	       run_settings();
}
