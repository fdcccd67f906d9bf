#include "tests/step/trial.h"

#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>

#include "client/alloc/quota.h"
#include "shm/audit/audit.h"
#include "shm/region/clients.h"

#define CANARY_MARK 1000

/* The sizes that the cases use, so that canaries land where the victim's buffers were. */
static const size_t canary_sizes[] = {
	STEP_BUFFER_BYTES, STEP_BUFFER_BYTES, STEP_BUFFER_BYTES, STEP_BUFFER_BYTES, 4096, 32768
};

static struct {
	struct step_trial trial;
	struct stepper stepper;
} * shared;

static const struct step_case *current;

static void stop_here(void)
{
	if (current->stopped)
		current->stopped(&shared->trial);
	(void)raise(SIGSTOP);
}

void step_begin(void)
{
	if (current->ready)
		(void)raise(SIGSTOP);
	stepper_arm(&shared->stepper, stop_here);
}

int step_end(struct step_trial *trial, int result)
{
	stepper_disarm();
	trial->result = result;
	trial->returned = true;
	if (!shared->stepper.reached)
		stop_here();
	return result;
}

static int run_victim(void *argument)
{
	struct step_trial *trial = argument;

	trial->own = test_connect(trial->daemon);
	current->victim(trial);
	test_true(trial->returned);
	if (trial->own)
		test_equal(bp_pool_held_bytes(trial->own), 0);
	return 0;
}

static void await_stop(pid_t pid)
{
	siginfo_t info = { 0 };

	test_ok(TEMP_FAILURE_RETRY(waitid(P_PID, (id_t)pid, &info, WSTOPPED | WEXITED | WNOWAIT)));
	if (info.si_code == CLD_STOPPED)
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

	test_ok(bp_pool_settle(pool));
	for (unsigned slot = 0; slot < bp_client_slots_end(&pool->region); slot++)
		n += bp_client_read(&pool->region, slot, &info);
	return n;
}

/* Canaries are shared, so that they also use the cells that the victim's buffers had. */
static void place_canaries(const struct step_run *run, bp_handle *canaries)
{
	test_ok(bp_trim(run->rival));
	for (size_t i = 0; i < BP_ARRAY_SIZE(canary_sizes); i++) {
		canaries[i] = step_make_sized(i % 2 ? run->other : run->rival, canary_sizes[i],
					      CANARY_MARK + i);
		test_ok(bp_retain(i % 2 ? run->rival : run->other, canaries[i], NULL));
	}
}

static void consume_canaries(const struct step_run *run, const bp_handle *canaries)
{
	for (size_t i = 0; i < BP_ARRAY_SIZE(canary_sizes); i++) {
		test_ok(bp_release(run->rival, canaries[i]));
		test_equal(step_consume(run->other, canaries[i]), CANARY_MARK + i);
	}
}

static struct step_trial *start_trial(struct step_run *run, struct stepper_stop stop)
{
	if (!shared)
		shared = test_shared_new(sizeof(*shared));
	test_restart_alarm();

	current = run->step_case;
	shared->stepper.stop = stop;
	shared->stepper.reached = false;
	shared->stepper.n_traced = 0;
	shared->trial = (struct step_trial){ .daemon = run->daemon,
					     .rival = run->rival,
					     .other = run->other,
					     .random = test_random(&run->random) };
	return &shared->trial;
}

const struct stepper *step_run_trial(struct step_run *run, struct stepper_stop stop, bool killing)
{
	struct step_trial *trial = start_trial(run, stop);
	const unsigned n_clients = count_clients(run->rival);
	bp_handle canaries[BP_ARRAY_SIZE(canary_sizes)];

	call(current->prepare, trial);

	const pid_t pid = test_fork(run_victim, trial);
	await_stop(pid);
	if (current->ready) {
		current->ready(trial);
		test_ok(kill(pid, SIGCONT));
		await_stop(pid);
	}
	call(current->race, trial);
	place_canaries(run, canaries);

	if (killing) {
		test_kill(pid);
	} else {
		test_ok(kill(pid, SIGCONT));
		test_join(pid);
	}
	trial->killed = killing;
	test_eventually(count_clients(run->rival) <= n_clients);

	call(current->verify, trial);
	consume_canaries(run, canaries);
	test_await_live(run->rival, 0);
	test_equal(bp_audit(&run->rival->region, test_show_fault, NULL), 0);
	test_ok(bp_trim(run->rival));
	return &shared->stepper;
}
