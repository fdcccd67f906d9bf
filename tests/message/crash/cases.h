#pragma once

#include "tests/crash/cases.h"

/* damage.c */
void test_the_audit_names_each_kind_of_damage(void **state);
void test_the_daemon_sweeps_through_any_damage(void **state);

/* points.c */
void test_death_at_every_point_loses_no_message(void **state);
void test_stop_at_every_point_holds_no_message_up(void **state);

/* refusal.c */
void test_a_polling_sender_gets_the_place_of_a_stopped_receiver(void **state);

/* removal.c */
void test_a_plain_open_outlasts_the_removal_of_a_deserted_channel(void **state);
void test_a_stalled_dead_letter_never_reaches_a_later_channel(void **state);

/* returned.c */
void test_a_stopped_receiver_hides_no_returned_job(void **state);
void test_damaged_hints_hide_no_returned_job(void **state);

/* storm.c */
void test_storm_of_kills_loses_no_message(void **state);

/* wake.c */
void test_the_next_sleeper_is_woken_when_the_woken_one_dies(void **state);
void test_a_sleeper_is_woken_when_its_waker_dies(void **state);
