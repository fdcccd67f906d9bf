/* Linked into test builds alone. */
#ifndef BP_KILL_POINTS
#define BP_KILL_POINTS
#endif
#include "shm/sync/killpoint.h"

#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* BP_KILL_POINT() puts each point's name into one section, whose two ends the linker marks. */
extern const char *const points_start[] __asm__("__start_bp_kill_points");
extern const char *const points_end[] __asm__("__stop_bp_kill_points");

static char armed_name[64];
static int armed_signal;
static atomic_long n_passes_left;

void bp_kill_point_pass(const char *name)
{
	if (atomic_load(&n_passes_left) > 0 && strcmp(name, armed_name) == 0 &&
	    atomic_fetch_sub(&n_passes_left, 1) == 1)
		(void)raise(armed_signal);
}

const char *bp_kill_point_name(size_t number)
{
	return number < (size_t)(points_end - points_start) ? points_start[number] : NULL;
}

void bp_kill_point_arm(const char *name, unsigned n_skips, int signal_number)
{
	(void)snprintf(armed_name, sizeof(armed_name), "%.*s", (int)strcspn(name, ":"), name);
	armed_signal = signal_number;
	atomic_store(&n_passes_left, (long)n_skips + 1);
}

__attribute__((constructor)) static void arm_from_environment(void)
{
	const char *request = getenv("BUFPOOL_KILL_AT");

	if (!request)
		return;

	const char *skips = strchr(request, ':');
	const char *number = skips ? strchr(skips + 1, ':') : NULL;
	bp_kill_point_arm(request, skips ? (unsigned)strtoul(skips + 1, NULL, 10) : 0,
			  number ? (int)strtol(number + 1, NULL, 10) : SIGKILL);
}
