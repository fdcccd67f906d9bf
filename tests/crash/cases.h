/* The cases of test-crash, by file. Each takes a stage as its state. */
#pragma once

/* The positive number in an environment variable, or `otherwise` if it is not set. */
unsigned cases_number(const char *variable, unsigned otherwise);

/* points.c */
void test_death_at_every_point_leaves_all_whole(void **state);
void test_stop_at_every_point_stalls_nobody(void **state);
int points_teardown(void **state);

/* storm.c */
void test_storm_of_kills_leaves_all_whole(void **state);
