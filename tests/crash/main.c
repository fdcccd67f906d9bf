/* test-crash [PATTERN]: runs the cases whose names match, such as '*storm*', or all. */
#include "tests/crash/cases.h"
#include "tests/crash/fixture.h"

#define CASE(function) cmocka_unit_test_setup_teardown(function, fixture_setup, fixture_teardown)
#define POINTS_CASE(function) \
	cmocka_unit_test_setup_teardown(function, fixture_setup, points_teardown)

int main(int argc, char **argv)
{
	const struct CMUnitTest cases[] = {
		CASE(test_check_names_each_kind_of_damage),
		CASE(test_late_retain_leaves_no_trace),
		CASE(test_clients_outlive_daemons_with_a_stored_descriptor),
		CASE(test_clients_outlive_daemons_with_a_backing_file),
		CASE(test_growth_without_a_daemon_fails_and_later_works),
		CASE(test_replaced_region_is_told_and_never_mixed),
		CASE(test_other_users_share_and_survive_each_other),
		CASE(test_equal_pids_share_and_survive_each_other),
		CASE(test_all_of_a_killed_client_comes_back),
		CASE(test_sweep_visits_only_what_is_in_use),
		CASE(test_stalled_receiver_gets_the_range_of_its_own_message),
		CASE(test_huge_buffer_waits_for_idle_memory_in_a_locked_arena),
		CASE(test_held_table_lock_delays_only_changes),
		CASE(test_regions_of_format_1_are_adopted),
		POINTS_CASE(test_death_at_every_point_leaves_all_whole),
		POINTS_CASE(test_stop_at_every_point_stalls_nobody),
		CASE(test_storm_of_kills_leaves_all_whole),
	};
	const struct CMUnitTest storing[] = { CASE(store_regions) };

	if (getenv(STORE_VARIABLE))
		return cmocka_run_group_tests(storing, NULL, NULL);
	if (argc > 1)
		cmocka_set_test_filter(argv[1]);
	return cmocka_run_group_tests(cases, NULL, NULL);
}
