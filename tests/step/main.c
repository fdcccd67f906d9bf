/* Runs the registered cases, each with a daemon of its own, and chooses where they stop. */
#include <stdio.h>
#include <string.h>

#include "tests/step/coverage.h"
#include "tests/step/daemon.h"
#include "tests/step/trial.h"
#include "util/util.h"

#define CASES_MAX 512
/* By default a short call, such as a cache hit, is tried whole, and a longer one in a sample. */
#define SHORT_STOPS 100
#define SAMPLE_STOPS 10
/* An instruction in a loop is a stop in so many first rounds, and in the last. */
#define ROUNDS_MAX 4U
#define SECOND_STOP_WITHIN 100U

static struct CMUnitTest tests[CASES_MAX];
static size_t n_tests, n_traced_cases;
static uint64_t seed;

static struct step_run run;
static struct stepper_stop stops[STEPPER_TRACE_MAX];
static char trial_in_progress[128];

/* $BUFPOOL_TEST_STEPS: how many stops of each call to try. */
static size_t n_stops_wanted(size_t n_stops)
{
	const char *text = getenv("BUFPOOL_TEST_STEPS");
	const size_t n_sampled = run.step_case->n_sampled ? run.step_case->n_sampled : SAMPLE_STOPS;
	char *end = NULL;

	if (!text || !text[0])
		return n_stops <= SHORT_STOPS ? n_stops : BP_MIN(n_stops, n_sampled);
	if (strcmp(text, "all") == 0)
		return n_stops;

	const long n = strtol(text, &end, 10);
	if (*end || n < 1)
		test_fail("BUFPOOL_TEST_STEPS is neither a positive number nor \"all\": %s", text);
	return BP_MIN(n_stops, (size_t)n);
}

static size_t list_stops(const struct stepper *traced)
{
	struct visits {
		uint32_t total, so_far;
	};
	uint32_t highest = 0;
	size_t n = 0;

	for (uint32_t i = 0; i < traced->n_traced; i++)
		highest = BP_MAX(highest, traced->trace[i]);

	struct visits *by_offset = calloc((size_t)highest + 1, sizeof(*by_offset));
	test_true(by_offset);
	for (uint32_t i = 0; i < traced->n_traced; i++)
		by_offset[traced->trace[i]].total++;
	for (uint32_t i = 0; i < traced->n_traced; i++) {
		struct visits *visits = &by_offset[traced->trace[i]];

		if (++visits->so_far <= ROUNDS_MAX || visits->so_far == visits->total)
			stops[n++] = (struct stepper_stop){ traced->trace[i], visits->so_far };
	}
	free(by_offset);
	return n;
}

static const struct stepper *try_stop(struct stepper_stop stop, uint32_t second_offset,
				      bool killing)
{
	(void)snprintf(trial_in_progress, sizeof(trial_in_progress),
		       "%s at visit %u of %#x (for addr2line; second stop %#x)",
		       killing ? "killed" : "continued", stop.visit, stop.offset, second_offset);

	const struct stepper *stepper = step_run_trial(&run, stop, second_offset, killing);
	trial_in_progress[0] = '\0';
	return stepper;
}

/* One of the instructions that came soon after stop `number` in the trace, or 0. */
static uint32_t choose_second_stop(size_t number, size_t n_stops)
{
	const size_t second = number + 1 + test_random(&run.random) % SECOND_STOP_WITHIN;

	return run.step_case->race_again && second < n_stops ? stops[second].offset : 0;
}

static void start_daemon(void)
{
	const char *option = run.step_case->option;
	char file_option[128];

	/* A daemon that gets killed needs a file, so that the next one finds the pool. */
	if (run.step_case->daemon_call) {
		(void)snprintf(file_option, sizeof(file_option), "--backing-file=%s/region",
			       run.daemon->dir);
		option = file_option;
		run.daemon->program = step_daemon_program();
	}

	/* A case without an option ends the list one argument earlier. */
	test_daemon_start(run.daemon, "--size=4M", "--max-order=5", "--arenas=2", "--decay=1h",
			  option, NULL);
}

static void run_case(void **state)
{
	size_t n_reached = 0;

	(void)state;
	if (!stepper_supported())
		test_skip("stopping at an instruction is written for x86-64");
	start_daemon();
	run.rival = test_connect(run.daemon);
	run.other = test_connect(run.daemon);

	/* The first trial meets a new pool. The second takes the path that later ones will. */
	try_stop((struct stepper_stop){ 0, 1 }, 0, false);

	const struct stepper *traced = try_stop((struct stepper_stop){ 0 }, 0, false);
	coverage_note(traced);
	n_traced_cases++;

	const size_t n_stops = list_stops(traced);
	const size_t n_tried = n_stops_wanted(n_stops);

	/* A sample has one stop from each equal part of the call. */
	for (size_t i = 0; i < n_tried; i++) {
		const size_t first = i * n_stops / n_tried, end = (i + 1) * n_stops / n_tried;
		const size_t number = first + test_random(&run.random) % (end - first);

		for (unsigned killing = 0; killing < 2; killing++) {
			const uint32_t second = choose_second_stop(number, n_stops);

			n_reached += try_stop(stops[number], second, killing)->n_stops > 0;
		}
	}
	print_message("%zu of %zu stops tried; reached in %zu of %zu trials\n", n_tried, n_stops,
		      n_reached, 2 * n_tried);

	/* Paths vary a little between trials, so only a sample of some size must have hit one. */
	test_true(n_reached > 0 || n_tried < SAMPLE_STOPS);
}

static void every_public_call_has_a_case(void **state)
{
	(void)state;
	if (n_traced_cases < n_tests)
		test_skip("some cases did not run");
	test_equal(coverage_list_missing(), 0);
}

static int set_up(void **state)
{
	run = (struct step_run){ .step_case = *state, .random = seed };

	const int r = test_daemon_setup(state);
	run.daemon = *state;
	return r;
}

static int tear_down(void **state)
{
	if (trial_in_progress[0])
		print_error("The victim was to be %s.\n", trial_in_progress);
	trial_in_progress[0] = '\0';
	bp_close(run.rival);
	bp_close(run.other);
	return test_daemon_teardown(state);
}

void step_register(const struct step_case *step_case)
{
	test_true(n_tests + 1 < CASES_MAX);
	tests[n_tests++] = (struct CMUnitTest){ step_case->name, run_case, set_up, tear_down,
						(void *)step_case };
}

/*
 * With $BUFPOOL_TEST_STEP_STRIDE set to N, only every Nth case runs, and the seed chooses the
 * first. Returns how many cases are left, at the start of `tests`.
 */
static size_t thin_out_cases(void)
{
	const size_t stride = test_number("BUFPOOL_TEST_STEP_STRIDE", 1);
	size_t n = 0;

	for (size_t i = seed % stride; i < n_tests; i += stride)
		tests[n++] = tests[i];
	return n;
}

int main(int argc, char **argv)
{
	if (argc > 1 && strcmp(argv[1], "--socket") == 0)
		return step_daemon_main(argc, argv);
	test_select(argc, argv);
	seed = test_seed();

	const size_t n = thin_out_cases();
	tests[n] = (struct CMUnitTest)cmocka_unit_test(every_public_call_has_a_case);
	return _cmocka_run_group_tests("step", tests, n + 1, NULL, NULL);
}
