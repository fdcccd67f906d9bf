/* test-message-crash [PATTERN]: runs the cases whose names match, such as '*storm*', or all. */
#include "tests/crash/fixture.h"
#include "tests/message/crash/cases.h"

#define CASE(function) cmocka_unit_test_setup_teardown(function, fixture_setup, points_teardown)

int main(int argc, char **argv)
{
	const struct CMUnitTest cases[] = {
		CASE(test_the_audit_names_each_kind_of_damage),
		CASE(test_the_daemon_sweeps_through_any_damage),
		CASE(test_death_at_every_point_loses_no_message),
		CASE(test_stop_at_every_point_holds_no_message_up),
		CASE(test_a_polling_sender_gets_the_place_of_a_stopped_receiver),
		CASE(test_a_plain_open_outlasts_the_removal_of_a_deserted_channel),
		CASE(test_a_stalled_dead_letter_never_reaches_a_later_channel),
		CASE(test_a_stopped_receiver_hides_no_returned_job),
		CASE(test_damaged_hints_hide_no_returned_job),
		CASE(test_the_next_sleeper_is_woken_when_the_woken_one_dies),
		CASE(test_a_sleeper_is_woken_when_its_waker_dies),
		CASE(test_storm_of_kills_loses_no_message),
	};

	if (argc > 1)
		cmocka_set_test_filter(argv[1]);
	return cmocka_run_group_tests(cases, NULL, NULL);
}
