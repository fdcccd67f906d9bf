#include "tests/crash/passes.h"

#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "tests/crash/cases.h"

/* The daemon's timer makes runs differ a little, so a pass that was counted may not come. */
#define TRIES_MAX 20U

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

/* Should the trial fail, the teardown tells which it was. */
static char running[128];

static bool play_at(struct passes *passes, passes_scene_fn *scene, void *context, const char *point,
		    unsigned n_skips)
{
	(void)snprintf(running, sizeof(running), "%s, pass %u", point, n_skips + 1);
	test_restart_alarm();
	passes->point = point;
	passes->n_skips = n_skips;
	return scene(context);
}

int points_teardown(void **state)
{
	if (running[0])
		(void)printf("The point was %s.\n", running);
	running[0] = '\0';
	return fixture_teardown(state);
}

void passes_play(struct passes *passes, passes_scene_fn *scene, void *context, const char *who,
		 unsigned default_n_passes, struct coverage *signalled)
{
	const unsigned n_wanted =
		cases_number("BUFPOOL_TEST_PASSES", CASES_USUALLY(default_n_passes, 1));
	unsigned n_points = 0, n_signals = 0;
	struct coverage coverage;

	fixture_path(passes->fixture, "coverage", passes->coverage_path);
	passes->point = NULL;
	test_true(!scene(context));
	coverage_collect(passes->coverage_path, &coverage);

	for (size_t i = 0; i < coverage.n_points; i++) {
		const struct coverage_point *point = &coverage.points[i];
		const bool wanted = !passes->wants || passes->wants(point->name);
		const unsigned n = wanted ? BP_MIN(point->n_passes, n_wanted) : 0;
		unsigned n_reached = 0;

		for (unsigned j = 0; j < n; j++)
			n_reached += play_at(passes, scene, context, point->name,
					     j * (point->n_passes - 1) / BP_MAX(n - 1, 1));
		for (unsigned j = 0; n > 0 && n_reached == 0 && j < TRIES_MAX; j++)
			n_reached += play_at(passes, scene, context, point->name, 0);
		coverage_find(signalled, point->name)->n_passes += n_reached;
		n_points += n_reached > 0;
		n_signals += n_reached;
	}
	running[0] = '\0';
	(void)printf("%s %u times, at %u points\n", who, n_signals, n_points);
}

void passes_arm(const struct passes *passes)
{
	if (passes->point)
		bp_kill_point_arm(passes->point, passes->n_skips, passes->signal);
	else
		coverage_start(passes->coverage_path);
}

bool passes_arm_daemon(const struct passes *passes, int (*client)(void *context), void *context)
{
	struct fixture *fixture = passes->fixture;
	char setting[FIXTURE_PATH_BYTES + 32];

	if (passes->point)
		(void)snprintf(setting, sizeof(setting), "BUFPOOL_KILL_AT=%s:%u", passes->point,
			       passes->n_skips);
	else
		(void)snprintf(setting, sizeof(setting), "BUFPOOL_KILL_COVERAGE=%s",
			       passes->coverage_path);
	fixture_launch(fixture, setting);

	const pid_t pid = test_fork(client, context);
	const bool reached = fixture_await_end() == fixture->daemon->pid;
	fixture_kill(fixture);
	fixture_start(fixture);
	test_join(pid);
	return reached;
}

bool passes_is_lingering(const char *point)
{
	return strncmp(point, "linger.", strlen("linger.")) == 0;
}

bool passes_is_messaging(const char *point)
{
	return strncmp(point, "message.", strlen("message.")) == 0 || passes_is_lingering(point);
}

void passes_assert_reached(const struct coverage *signalled, bool messaging)
{
	unsigned n_points = 0, n_missed = 0;

	for (size_t i = 0; i < signalled->n_points; i++) {
		if (passes_is_messaging(signalled->points[i].name) != messaging)
			continue;
		n_points++;
		if (signalled->points[i].n_passes == 0) {
			(void)printf("never reached: %s\n", signalled->points[i].name);
			n_missed++;
		}
	}
	test_true(n_points > 0);
	test_equal(n_missed, 0);
	(void)printf("all %u points were reached\n", n_points);
}
