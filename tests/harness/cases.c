/* The list of a program's cases, which TEST_CASE() fills before main() begins. */
#include <fnmatch.h>
#include <string.h>

#include "tests/harness/internal.h"

#define CASES_MAX 512

struct test_case {
	const char *file;
	int line;
	struct CMUnitTest test;
};

static struct test_case cases[CASES_MAX];
static size_t n_cases;
static const char *pattern = "*";

void test_register(const char *file, int line, struct CMUnitTest test)
{
	test_true(n_cases < CASES_MAX);
	cases[n_cases++] = (struct test_case){ file, line, test };
}

static int compare_places(const void *left, const void *right)
{
	const struct test_case *a = left, *b = right;
	const int order = strcmp(a->file, b->file);

	return order != 0 ? order : a->line - b->line;
}

void test_select(int argc, char **argv)
{
	if (argc > 1)
		pattern = argv[1];
	cmocka_set_test_filter(pattern);
}

int test_run(CMFixtureFunction only, CMFixtureFunction file_setup, CMFixtureFunction file_teardown)
{
	static struct CMUnitTest group[CASES_MAX];
	size_t n_grouped = 0;
	int n_failed = 0;

	test_true(n_cases > 0);
	/* C does not say in which order constructors run. */
	qsort(cases, n_cases, sizeof(*cases), compare_places);
	for (size_t i = 0; i < n_cases; i++) {
		const struct CMUnitTest *test = &cases[i].test;
		const char *file = cases[i].file;
		const bool ends_file = i + 1 == n_cases || strcmp(cases[i + 1].file, file) != 0;

		if ((!only || test->setup_func == only) && fnmatch(pattern, test->name, 0) == 0)
			group[n_grouped++] = *test;
		if (!ends_file || n_grouped == 0)
			continue;
		print_message("%s\n", file);
		n_failed +=
			_cmocka_run_group_tests(file, group, n_grouped, file_setup, file_teardown);
		n_grouped = 0;
	}
	return n_failed;
}

int test_main(int argc, char **argv)
{
	test_select(argc, argv);
	return test_run(NULL, NULL, NULL) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
