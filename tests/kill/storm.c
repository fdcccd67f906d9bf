#include "tests/kill/storm.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>

#define KILLS_PER_DAEMON 50U /* on average */
#define OLD_VICTIM_VARIABLE "BUFPOOL_TEST_OLD_VICTIM"

static void signal_in(int signal_number, uint64_t ns)
{
	struct sigevent event = { .sigev_notify = SIGEV_SIGNAL, .sigev_signo = signal_number };
	const struct itimerspec when = { .it_value = bp_timespec(ns) };
	timer_t timer;

	test_ok(timer_create(CLOCK_MONOTONIC, &event, &timer));
	test_ok(timer_settime(timer, 0, &when, NULL));
}

void storm_die_in(uint64_t ns)
{
	signal_in(SIGKILL, ns);
}

/* The last timer is set first, so that a victim cannot stop with nothing to end that. */
void storm_stop_and_die(uint64_t stop_ns, uint64_t pause_ns, uint64_t rest_ns)
{
	signal_in(SIGKILL, stop_ns + pause_ns + rest_ns);
	signal_in(SIGCONT, stop_ns + pause_ns);
	signal_in(SIGSTOP, stop_ns);
}

static int be_old_victim(void *argument)
{
	const struct storm *storm = argument;
	char fd[16], seed[24], life_ns[24];

	(void)snprintf(fd, sizeof(fd), "%d", storm->fixture->record_fd);
	(void)snprintf(seed, sizeof(seed), "%" PRIu64, storm->seed);
	(void)snprintf(life_ns, sizeof(life_ns), "%" PRIu64, 1 + storm->seed % STORM_LIFE_NS_MAX);
	return test_exec((const char *[]){ getenv(OLD_VICTIM_VARIABLE),
					   storm->fixture->daemon->socket, fd, seed, life_ns,
					   NULL });
}

pid_t storm_fork(struct storm *storm, int (*role)(void *storm))
{
	storm->seed = test_random(&storm->random);
	return test_fork(role, storm);
}

static void start_victim(struct storm *storm)
{
	const bool old = getenv(OLD_VICTIM_VARIABLE) &&
			 test_random(&storm->random) % storm->victims_per_old_one == 0;

	storm->n_old_victims += old;
	storm_fork(storm, old ? be_old_victim : storm->be_victim);
}

static pid_t await_death(const struct storm *storm)
{
	siginfo_t info = { 0 };

	if (!storm->meanwhile)
		return fixture_await_end();
	while (waitid(P_ALL, 0, &info, WEXITED | WNOWAIT | WNOHANG) == 0 && !info.si_pid)
		if (!storm->meanwhile(storm->context))
			bp_pause_ns(20000);
	return info.si_pid;
}

void storm_kill(struct storm *storm, unsigned n_started)
{
	const unsigned n_kills = BP_MIN(storm->kills_per_round, storm->n_wanted - storm->n_kills);
	struct fixture *fixture = storm->fixture;

	for (unsigned n_dead = 0; n_dead < n_kills; n_dead++) {
		for (; n_started < BP_MIN(n_kills, n_dead + storm->n_victims); n_started++)
			start_victim(storm);

		const pid_t pid = await_death(storm);
		test_true(pid > 0 && fixture_reap(pid) && pid != fixture->daemon->pid);
		storm->n_kills++;
		if (test_random(&storm->random) % KILLS_PER_DAEMON == 0) {
			fixture_kill(fixture);
			fixture_launch(fixture, NULL);
			storm->n_daemon_kills++;
		}
	}
}

void storm_run(struct storm *storm, unsigned default_n_kills)
{
	storm->random = test_seed();
	storm->n_victims = BP_MAX(storm->n_victims, STORM_USUAL_VICTIMS);
	storm->n_wanted = test_number("BUFPOOL_TEST_KILLS",
				      TEST_USUALLY(default_n_kills, storm->kills_per_round));
	while (storm->n_kills < storm->n_wanted) {
		test_restart_alarm();
		storm->run_round(storm);
	}
	(void)printf("%u kills of clients and %u of the daemon\n", storm->n_kills,
		     storm->n_daemon_kills);
	if (storm->n_old_victims > 0)
		(void)printf("%u of the victims ran the earlier release\n", storm->n_old_victims);
}
