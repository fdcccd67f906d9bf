/* bufpool work: a command for each job. */
#include <limits.h>
#include <poll.h>
#include <string.h>
#include <sys/wait.h>

#include "tools/cli/cli.h"
#include "tools/message/consumer.h"
#include "tools/message/program.h"
#include "tools/message/stop.h"

#define PAUSE_MS_MIN 10
#define PAUSE_MS_MAX 1000
#define DOUBLINGS_MAX 7
#define HANDOVER_MS 100 /* the daemon passes an overdue job on within this time */

BP_COMMAND(work, .operands = "CHANNEL -- COMMAND [ARGUMENT...]", .min_operands = 2,
	   .max_operands = INT_MAX, .summary = "run a command for each of a channel's messages",
	   .details =
		   "The message is its standard input. Status 0 acknowledges the job; after any\n"
		   "other, or if this process is killed, the job is delivered again.\n");

struct worker {
	struct bp_consumer consumer;
	char **argv;
	uint64_t n_runs;
	uint64_t n_failures;
	uint32_t n_repeats; /* runs in a row that failed on a job that had come back */
};

static int describe_job(const struct bp_msg *msg)
{
	char deliveries[16];

	snprintf(deliveries, sizeof(deliveries), "%" PRIu32, msg->deliveries);
	if (setenv("BUFPOOL_DELIVERIES", deliveries, 1) < 0 ||
	    setenv("BUFPOOL_HEADER", BP_HEADER_TEXT(msg), 1) < 0)
		return bp_cli_fail("out of memory");
	return EXIT_SUCCESS;
}

static void report_failure(const struct worker *worker, const struct bp_msg *msg,
			   struct bp_child_end end, bool is_late)
{
	const char *program = worker->argv[0];
	const int status = end.wait_status;

	if (end.is_overdue && WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL)
		bp_cli_fail("%s was killed at the deadline, on delivery %" PRIu32 " of a job",
			    program, msg->deliveries);
	else if (WIFSIGNALED(status))
		bp_cli_fail("%s was killed by signal %d, on delivery %" PRIu32 " of a job", program,
			    WTERMSIG(status), msg->deliveries);
	else
		bp_cli_fail("%s exited with status %d%s, on delivery %" PRIu32 " of a job", program,
			    WEXITSTATUS(status), is_late ? ", but the deadline had passed" : "",
			    msg->deliveries);
}

/*
 * A job that always fails comes straight back, so the worker pauses, for twice as long each time.
 * It does so only while it gets nothing but such jobs, or they would hold up the good ones.
 */
static void back_off(struct worker *worker, uint32_t deliveries)
{
	worker->n_repeats = BP_MIN(worker->n_repeats + 1, deliveries - 1);
	if (worker->n_repeats == 0 || worker->n_runs == worker->consumer.count)
		return;

	const int pause_ms = PAUSE_MS_MIN << BP_MIN(worker->n_repeats - 1, DOUBLINGS_MAX);
	poll(NULL, 0, BP_MIN(pause_ms, PAUSE_MS_MAX)); /* a signal ends it */
}

static int run_job(struct bp_consumer *consumer, const struct bp_msg *msg,
		   const struct bp_body *body)
{
	struct worker *worker = BP_CONTAINER_OF(consumer, struct worker, consumer);
	const uint32_t deadline_ms = consumer->port.options.deadline_ms;
	const uint64_t deadline_ns =
		deadline_ms ? bp_now_ns() + deadline_ms * BP_NS_PER_MS : UINT64_MAX;
	struct bp_child_end end = { 0 };
	int status = describe_job(msg);

	if (status == EXIT_SUCCESS)
		status = bp_program_run(worker->argv, body, deadline_ns, &end);
	if (status != EXIT_SUCCESS)
		return status;
	worker->n_runs++;

	/*
	 * Leave an overdue job to the daemon, which counts it as expired, and give an idle worker
	 * time to take it before we ask for our next one.
	 */
	if (end.is_overdue && end.wait_status != 0)
		poll(NULL, 0, HANDOVER_MS);

	const bool is_done = end.wait_status == 0;
	const int r = (is_done ? bp_job_ack : bp_job_return)(consumer->port.endpoint, msg->job);
	if (r < 0 && r != -ETIME)
		return bp_port_fail(&consumer->port,
				    is_done ? "acknowledge a job of" : "return a job to", r);
	if (r == 0 && is_done) {
		worker->n_repeats = 0;
		return EXIT_SUCCESS;
	}
	if (bp_stop_requested())
		return EXIT_FAILURE;
	/* As in "bufpool work jobs -- cat | head -1", where every later run would fail too. */
	if (bp_consumer_output_is_broken())
		return bp_consumer_fail_output(EPIPE);
	worker->n_failures++;
	report_failure(worker, msg, end, r == -ETIME);
	back_off(worker, msg->deliveries);
	return EXIT_SUCCESS;
}

int bp_cmd_work(int argc, char **argv)
{
	struct worker worker = { .consumer = { BP_PORT_INIT(BP_WORKER), BP_UNLIMITED,
					       .is_patient = true, .handle = run_job } };
	const struct bp_cli_option options[] = {
		BP_CONSUMER_OPTIONS(worker.consumer),
		{ "deadline", "TIME", "after this long, kill the command and pass its job on",
		  .ms = &worker.consumer.port.options.deadline_ms },
		BP_CHANNEL_OPTIONS(worker.consumer.port),
		{ 0 },
	};
	const struct bp_cli cli = bp_cli_parse(argc, argv, options);

	worker.argv = cli.operands + 1;

	/* Before a job is taken, whose failed delivery would count against it. */
	int status = bp_program_check(worker.argv[0]);
	if (status != EXIT_SUCCESS)
		return status;
	if (bp_cli_export_socket(cli.socket) < 0)
		return bp_cli_fail("out of memory");

	status = bp_consumer_run(&worker.consumer, &cli);
	if (status == EXIT_SUCCESS && worker.consumer.count != BP_UNLIMITED && worker.n_failures)
		return EXIT_FAILURE;
	return status;
}
