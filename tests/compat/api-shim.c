/*
 * Linked into the API tests of an earlier release, so that they run on a shared library. It stands
 * in for the library's internals that they reach, and leaves out the few cases that cannot hold.
 */
#include <errno.h>
#include <limits.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <bufpool.h>
#include <cmocka.h>

#define CASES_MAX 256

static const struct {
	const char *name, *reason;
} left_out[] = {
	{ "test_load_at_a_chunks_border_does_not_thrash", "it reads an internal counter" },
	{ "test_threads_churn_while_their_caches_are_taken",
	  "it makes a pool by an internal call" },
	{ "test_taking_ends_when_the_channel_is_removed_meanwhile", "it takes an internal lock" },
	{ "test_a_locked_arena_is_not_taken_for_a_full_pool", "it takes an internal lock" },
	{ "test_a_full_pool_drops_only_what_lossy_subscribers_alone_wait_for",
	  "it drops backlogs by an internal call" },
	{ "test_the_oldest_age_stays_within_its_stated_error", "it makes internal calls only" },
	{ "test_small_messages_do_not_starve_a_large_one", "it reads a channel's entry" },
	{ "test_a_stopped_or_dead_holder_loses_the_turn", "it reads a channel's entry" },
	{ "test_a_message_of_a_later_release_is_filled_with_zeros",
	  "its made-up field after struct bp_msg is now a real one" },
};

/* For old/public-calls.sed: the connection of the endpoint that a test opened last. */
bp_pool *last_opener;

int bp_pool_lease_fd(bp_pool *pool, int *fd);
int run_kept_cases(const char *group, const struct CMUnitTest *cases, size_t n_cases,
		   CMFixtureFunction setup,
		   CMFixtureFunction teardown) __asm__("__wrap__cmocka_run_group_tests");
int run_all_cases(const char *group, const struct CMUnitTest *cases, size_t n_cases,
		  CMFixtureFunction setup,
		  CMFixtureFunction teardown) __asm__("__real__cmocka_run_group_tests");

/* The tests of 0.1 that ask have one connection, and only want to know what its region occupies. */
int bp_pool_lease_fd(bp_pool *pool, int *fd)
{
	(void)pool;
	for (*fd = 0; *fd < 1024; ++*fd) {
		char path[32], target[PATH_MAX] = "";

		(void)snprintf(path, sizeof(path), "/proc/self/fd/%d", *fd);
		if (readlink(path, target, sizeof(target) - 1) > 0 &&
		    strcmp(target, "/memfd:bufpool (deleted)") == 0)
			return 0;
	}
	return -ENOENT;
}

static const char *reason_to_leave_out(const char *name)
{
	for (size_t i = 0; i < sizeof(left_out) / sizeof(*left_out); i++)
		if (strcmp(name, left_out[i].name) == 0)
			return left_out[i].reason;
	return NULL;
}

int run_kept_cases(const char *group, const struct CMUnitTest *cases, size_t n_cases,
		   CMFixtureFunction setup, CMFixtureFunction teardown)
{
	struct CMUnitTest kept[CASES_MAX];
	size_t n_kept = 0;

	if (n_cases > CASES_MAX)
		abort();
	for (size_t i = 0; i < n_cases; i++) {
		const char *reason = reason_to_leave_out(cases[i].name);

		if (reason)
			(void)printf("skipped: %s: %s\n", cases[i].name, reason);
		else
			kept[n_kept++] = cases[i];
	}
	return run_all_cases(group, kept, n_kept, setup, teardown);
}
