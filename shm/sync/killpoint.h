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
 * The name of the kill point with this number, or NULL if there is no such point. A program's
 * points are numbered from 0. Two points may have the same name.
 */
const char *bp_kill_point_name(size_t number);

/*
 * Arms a kill point: the process passes the point `n_skips` times, and raises the signal at the
 * next pass only. If $BUFPOOL_KILL_AT is set to NAME[:SKIPS[:SIGNAL]], a program arms that point
 * when it starts.
 */
void bp_kill_point_arm(const char *name, unsigned n_skips, int signal_number);

#else
#define BP_KILL_POINT(name) ((void)0)
#endif
