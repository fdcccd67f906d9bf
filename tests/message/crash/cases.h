#pragma once

#include "tests/crash/cases.h"

/* damage.c */
void test_the_audit_names_each_kind_of_damage(void **state);
void test_the_daemon_sweeps_through_any_damage(void **state);

/* points.c */
void test_death_at_every_point_loses_no_message(void **state);
void test_stop_at_every_point_holds_no_message_up(void **state);

/* storm.c */
void test_storm_of_kills_loses_no_message(void **state);
