/* The cases of test-crash, by file. Each takes a fixture as its state. */
#pragma once

/* Under AddressSanitizer a process costs ten times as much to start, so fewer are by default. */
#ifdef __SANITIZE_ADDRESS__
#define CASES_USUALLY(plain, sanitized) (1 ? (sanitized) : (plain))
#else
#define CASES_USUALLY(plain, sanitized) (plain)
#endif

/* The positive number in an environment variable, or `otherwise` if it is not set. */
unsigned cases_number(const char *variable, unsigned otherwise);

/* points.c */
void test_death_at_every_point_leaves_all_whole(void **state);
void test_stop_at_every_point_stalls_nobody(void **state);
int points_teardown(void **state);

/* storm.c */
void test_storm_of_kills_leaves_all_whole(void **state);

/* damage.c */
void test_check_names_each_kind_of_damage(void **state);

/* late.c */
void test_late_retain_leaves_no_trace(void **state);

/* restart.c */
void test_clients_outlive_daemons_with_a_stored_descriptor(void **state);
void test_clients_outlive_daemons_with_a_backing_file(void **state);
void test_growth_without_a_daemon_fails_and_later_works(void **state);
void test_replaced_region_is_told_and_never_mixed(void **state);

/* other-users.c */
void test_other_users_share_and_survive_each_other(void **state);
void test_equal_pids_share_and_survive_each_other(void **state);

/* sweep.c */
void test_all_of_a_killed_client_comes_back(void **state);
void test_sweep_visits_only_what_is_in_use(void **state);

/* stalls.c */
void test_stalled_receiver_gets_the_range_of_its_own_message(void **state);
void test_huge_buffer_waits_for_idle_memory_in_a_locked_arena(void **state);
void test_held_table_lock_delays_only_changes(void **state);

/* stored.c */
void test_regions_of_format_1_are_adopted(void **state);
/* No test: it runs alone, and only when this variable names the folder to write to. */
#define STORE_VARIABLE "BUFPOOL_TEST_STORE"
void store_regions(void **state);
