#include "tests/kill/scenes.h"

#include <signal.h>

/* The next victim inherits it. */
static int victim_signal;

void scene_arm(const struct passes *passes)
{
	if (passes->point)
		bp_kill_point_arm(passes->point, passes->n_skips, victim_signal);
	else
		coverage_start(passes->coverage_path);
}

bool scene_kill_client(const struct passes *passes, int (*victim)(void *context))
{
	victim_signal = SIGKILL;
	return fixture_reap(test_fork(victim, passes->context));
}

bool scene_stop_client(const struct passes *passes, int (*victim)(void *context),
		       void (*meanwhile)(void *context))
{
	victim_signal = SIGSTOP;

	const pid_t pid = test_fork(victim, passes->context);
	const bool reached = test_await_stop(pid);

	if (reached) {
		meanwhile(passes->context);
		test_ok(kill(pid, SIGCONT));
	}
	test_join(pid);
	return reached;
}

bool scene_kill_daemon(struct passes *passes, struct fixture *fixture, int (*client)(void *context))
{
	fixture_launch(fixture, passes->setting);

	const pid_t pid = test_fork(client, passes->context);
	const bool reached = fixture_await_end() == fixture->daemon->pid;

	fixture_kill(fixture);
	fixture_start(fixture);
	test_join(pid);
	return reached;
}
