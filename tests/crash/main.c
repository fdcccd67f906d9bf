/* test-crash [PATTERN]: runs the cases whose names match, such as '*storm*', or all. */
#include <limits.h>

#include "tests/crash/cases.h"
#include "tests/crash/stage.h"

#define CASE(function) cmocka_unit_test_setup_teardown(function, stage_setup, stage_teardown)
#define POINTS_CASE(function) \
	cmocka_unit_test_setup_teardown(function, stage_setup, points_teardown)

unsigned cases_number(const char *variable, unsigned otherwise)
{
	const char *text = getenv(variable);
	char *end = NULL;

	if (!text || !text[0])
		return otherwise;

	const unsigned long number = strtoul(text, &end, 10);
	if (*end || number == 0 || number > INT_MAX)
		test_fail("%s is not a positive number: %s", variable, text);
	return (unsigned)number;
}

int main(int argc, char **argv)
{
	const struct CMUnitTest cases[] = {
		POINTS_CASE(test_death_at_every_point_leaves_all_whole),
		POINTS_CASE(test_stop_at_every_point_stalls_nobody),
		CASE(test_storm_of_kills_leaves_all_whole),
	};

	if (argc > 1)
		cmocka_set_test_filter(argv[1]);
	return cmocka_run_group_tests(cases, NULL, NULL);
}
