/*
 * Playing a scene again and again, with a signal at each kill point in turn.
 *
 * The scene is first played to its end under coverage counting, which lists the points of the
 * program and counts the passes of each. It is then played again for several passes of each point,
 * spread from the first to the last; $BUFPOOL_TEST_PASSES says how many.
 */
#pragma once

#include "tests/crash/coverage.h"
#include "tests/crash/fixture.h"

struct passes {
	struct fixture *fixture;
	bool (*wants)(const char *point); /* NULL for every point */
	int signal; /* for a client; the scene sets it */

	char coverage_path[FIXTURE_PATH_BYTES];
	const char *point; /* NULL to take the coverage count */
	unsigned n_skips;
};

/* Plays a scene once and checks its outcome; whether the point was reached. */
typedef bool passes_scene_fn(void *context);

/* Adds to `signalled` how often a process signalled itself at each point of its program. */
void passes_play(struct passes *passes, passes_scene_fn *scene, void *context, const char *who,
		 unsigned default_n_passes, struct coverage *signalled);

/* For a scene: arms the calling child for the present point. */
void passes_arm(const struct passes *passes);

/*
 * For a scene, while there is no daemon: runs one that is armed, for as long as the client runs.
 * Whatever ends it, the release build takes over. Whether the point was reached.
 */
bool passes_arm_daemon(const struct passes *passes, int (*client)(void *context), void *context);

/* Points of endpoints and of lingering clients are for tests/message, others for tests/crash. */
bool passes_is_lingering(const char *point);
bool passes_is_messaging(const char *point);

/* Asserts that all the points of the one kind or the other were reached. */
void passes_assert_reached(const struct coverage *signalled, bool messaging);
