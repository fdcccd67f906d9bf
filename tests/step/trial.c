#include "tests/step/trial.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>

#include "client/alloc/quota.h"
#include "shm/audit/audit.h"
#include "shm/region/clients.h"
#include "tests/step/recycle.h"

#define SHARED_VARIABLE "BUFPOOL_TEST_STEP_SHARED"

static struct step_shared *shared;

/* NULL in the daemon. */
static const struct step_case *current;

struct step_shared *step_shared(void)
{
	const char *inherited = getenv(SHARED_VARIABLE);
	char path[64];

	if (shared)
		return shared;

	const int fd =
		inherited ? open(inherited, O_RDWR | O_CLOEXEC) : memfd_create("step", MFD_CLOEXEC);
	test_ok(ftruncate(fd, sizeof(*shared)));
	shared = mmap(NULL, sizeof(*shared), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	test_true(shared != MAP_FAILED);
	(void)snprintf(path, sizeof(path), "/proc/%d/fd/%d", getpid(), fd);
	test_ok(setenv(SHARED_VARIABLE, path, 1));
	return shared;
}

static void stop_here(void)
{
	if (current && current->stopped)
		current->stopped(&shared->trial);
	(void)raise(SIGSTOP);
}

void step_begin(void)
{
	if (current && current->ready)
		(void)raise(SIGSTOP);
	stepper_arm(&shared->stepper, stop_here);
}

int step_end(struct step_trial *trial, int result)
{
	stepper_disarm();
	trial->result = result;
	trial->returned = true;
	for (unsigned n = shared->stepper.n_stops; n < shared->n_stops_wanted; n++)
		stop_here();
	return result;
}

void step_arm_daemon(void)
{
	shared->daemon_armed = true;
}

static int run_victim(void *argument)
{
	struct step_trial *trial = argument;

	trial->own = test_connect(trial->daemon);
	current->victim(trial);
	if (trial->daemon_is_victim)
		return 0;
	test_true(trial->returned);
	if (trial->own) {
		step_use_caches(trial->own);
		test_equal(bp_pool_held_bytes(trial->own), 0);
	}
	return 0;
}

static void await_stop(pid_t pid)
{
	if (test_await_stop(pid))
		return;
	test_join(pid);
	test_fail("the victim ended without a STEP()");
}

static void call(step_fn *function, struct step_trial *trial)
{
	if (function)
		function(trial);
}

static unsigned count_clients(bp_pool *pool)
{
	struct bp_client_info info;
	unsigned n = 0;

	test_ok(bp_pool_await_sweep(pool));
	for (unsigned slot = 0; slot < bp_client_slots_end(&pool->region); slot++)
		n += bp_client_read(&pool->region, slot, &info);
	return n;
}

static struct step_trial *start_trial(struct step_run *run, struct stepper_stop stop,
				      uint32_t second_offset)
{
	test_restart_alarm();
	current = run->step_case;
	step_shared()->daemon_call = current->daemon_call;
	shared->n_stops_wanted = current->race_again ? 2 : 1;
	shared->stepper.stop = stop;
	shared->stepper.second_offset = second_offset;
	shared->stepper.n_stops = 0;
	shared->stepper.n_traced = 0;
	shared->trial = (struct step_trial){ .daemon = run->daemon,
					     .rival = run->rival,
					     .other = run->other,
					     .random = test_random(&run->random),
					     .daemon_is_victim = current->daemon_call };
	return &shared->trial;
}

/* If there is such a function: lets the process go on to its next stop, and calls that. */
static void call_at_next_stop(pid_t pid, step_fn *function, struct step_trial *trial)
{
	if (!function)
		return;
	test_ok(kill(pid, SIGCONT));
	await_stop(pid);
	function(trial);
}

static void end_stop(struct step_trial *trial, pid_t child, pid_t stopped, bool killing)
{
	trial->killed = killing;
	if (!killing) {
		test_ok(kill(stopped, SIGCONT));
		test_join(child);
	} else if (trial->daemon_is_victim) {
		test_daemon_stop(trial->daemon, SIGKILL);
		test_daemon_restart(trial->daemon);
		test_join(child);
	} else {
		test_kill(child);
	}
}

const struct stepper *step_run_trial(struct step_run *run, struct stepper_stop stop,
				     uint32_t second_offset, bool killing)
{
	struct step_trial *trial = start_trial(run, stop, second_offset);
	struct step_canaries canaries = { 0 };

	call(current->prepare, trial);

	const unsigned n_clients = count_clients(run->rival);
	const pid_t child = test_fork(run_victim, trial);
	const pid_t stopped = trial->daemon_is_victim ? run->daemon->pid : child;
	await_stop(stopped);
	if (current->ready) {
		current->ready(trial);
		test_ok(kill(stopped, SIGCONT));
		await_stop(stopped);
	}
	call(current->race, trial);
	step_recycle_memory(trial, &canaries);
	call_at_next_stop(stopped, current->race_again, trial);
	end_stop(trial, child, stopped, killing);
	test_eventually(count_clients(run->rival) <= n_clients);

	call(current->verify, trial);
	step_consume_canaries(trial, &canaries);
	test_await_live(run->rival, 0);
	test_equal(bp_audit(&run->rival->region, test_show_fault, NULL), 0);
	test_ok(bp_trim(run->rival));
	return &shared->stepper;
}
