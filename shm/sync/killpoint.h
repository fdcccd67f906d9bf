/*
 * Kill points sit between writes to the region. Built with -DBP_KILL_POINTS, a process can be
 * told to signal itself at one of them; otherwise they compile to nothing.
 */
#pragma once

#ifdef BP_KILL_POINTS

#include <stddef.h>

#define BP_KILL_POINT(name) \
	do { \
		static const char *const point __attribute__((used, section("bp_kill_points"))) = \
			name; \
		bp_kill_point_pass(name); \
	} while (0)

void bp_kill_point_pass(const char *name);

/*
 * The name of a kill point, which each program numbers from 0; NULL past the last point. Two points
 * may have the same name.
 */
const char *bp_kill_point_name(size_t number);

/*
 * Raises the signal, once, when the point has been passed `n_skips` times. A program also arms
 * itself at its start from $BUFPOOL_KILL_AT, which is NAME[:SKIPS[:SIGNAL]].
 */
void bp_kill_point_arm(const char *name, unsigned n_skips, int signal_number);

#else
#define BP_KILL_POINT(name) ((void)0)
#endif
