/* The three ways in which a scene of passes_play() meets its point. */
#pragma once

#include "tests/kill/fixture.h"
#include "tests/kill/passes.h"

/* In a victim: from here on, the present point kills or stops it. */
void scene_arm(const struct passes *passes);

/* Each of these runs a child on the passes' context, and tells whether the point was reached. */
bool scene_kill_client(const struct passes *passes, int (*victim)(void *context));

/* Calls `meanwhile` while the victim is stopped. The victim must then get to its end. */
bool scene_stop_client(const struct passes *passes, int (*victim)(void *context),
		       void (*meanwhile)(void *context));

/*
 * For use while there is no daemon: runs one that is armed, for as long as the client runs.
 * Whatever ends it, the release build takes over.
 */
bool scene_kill_daemon(struct passes *passes, struct fixture *fixture,
		       int (*client)(void *context));
