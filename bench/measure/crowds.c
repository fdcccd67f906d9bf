/* What many sleeping receivers, and many subscribers, add to the cost of a message. */
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "bench/measure/pool.h"
#include "bench/workloads/numbers.h"
#include "bench/workloads/subject.h"

#define NAME "bufpool-bench.crowd"
#define GAP_NS (500 * 1000) /* between messages: long enough for all to be asleep again */
#define LAP 64 /* messages that are published before the subscribers take them */

static bp_endpoint *open_endpoint(struct subject *s, uint32_t role)
{
	const struct bp_endpoint_options options = { role, BP_OPEN_TEMPORARY,
						     .capacity = BENCH_QUEUE_SLOTS };
	bp_endpoint *endpoint = NULL;

	subject_require(bp_endpoint_open(s->pool, NAME, &options, sizeof(options), &endpoint),
			"open an endpoint");
	return endpoint;
}

static void send_one(struct subject *s, bp_endpoint *out)
{
	struct bp_msg msg = { 0 };

	subject_alloc(s, s->job->params.size, &msg.buf.handle);
	subject_require(bp_endpoint_send(out, &msg, sizeof(msg), -1), "send");
}

/* The kernel's count of the times that a process has gone to sleep, and so has been woken. */
static uint64_t count_sleeps(pid_t pid)
{
	static const char key[] = "voluntary_ctxt_switches:";
	char line[256];

	(void)snprintf(line, sizeof(line), "/proc/%d/status", pid);

	FILE *status = fopen(line, "re");
	while (status && fgets(line, sizeof(line), status))
		if (strncmp(line, key, strlen(key)) == 0) {
			(void)fclose(status);
			return strtoull(line + strlen(key), NULL, 10);
		}
	bench_fail("cannot read a sleeper's context switches");
}

static uint64_t read_cpu_ns(pid_t pid)
{
	struct timespec used;
	clockid_t clock;

	if (clock_getcpuclockid(pid, &clock) != 0 || clock_gettime(clock, &used) < 0)
		bench_fail("cannot read a sleeper's CPU time");
	return (uint64_t)used.tv_sec * BP_NS_PER_S + (uint64_t)used.tv_nsec;
}

static uint64_t sum(const pid_t *pids, uint32_t n, uint64_t (*figure)(pid_t pid))
{
	uint64_t total = 0;

	for (uint32_t i = 0; i < n; i++)
		total += figure(pids[i]);
	return total;
}

static _Noreturn void sleep_in_bp_recv(struct subject *s, _Atomic uint64_t *n_events)
{
	bp_channel *channel = NULL;
	struct bp_buf buf;

	subject_require(bp_channel_open(s->pool, NAME, BENCH_QUEUE_SLOTS, &channel), "open");
	for (;;) {
		atomic_fetch_add(n_events, 1);
		subject_require(bp_recv(channel, &buf, -1), "receive");
		subject_release(s, buf.handle);
	}
}

static _Noreturn void sleep_as_worker(struct subject *s, _Atomic uint64_t *n_events)
{
	bp_endpoint *in = open_endpoint(s, BP_WORKER);
	struct bp_msg msg;

	for (;;) {
		atomic_fetch_add(n_events, 1);
		subject_require(bp_endpoint_recv(in, &msg, sizeof(msg), -1), "receive");
		subject_require(bp_job_ack(in, msg.job), "acknowledge");
	}
}

/* A sleeper counts one event when it is ready, and one for each message. */
static void await_events(const _Atomic uint64_t *n_events, uint64_t n)
{
	do {
		bp_pause_ns(GAP_NS);
		if (waitpid(-1, NULL, WNOHANG) > 0)
			bench_fail("a sleeper has ended");
	} while (atomic_load(n_events) < n);
}

static void measure_sleepers(struct bench_job *job,
			     void (*sleep_for_ever)(struct subject *, _Atomic uint64_t *))
{
	const uint32_t n = job->params.count;
	bp_cleanup(bp_freep) pid_t *pids = bench_array(n, sizeof(*pids));
	_Atomic uint64_t *n_events = mmap(NULL, sizeof(*n_events), PROT_READ | PROT_WRITE,
					  MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	uint64_t n_sent = 0;
	struct subject s;

	if (n_events == MAP_FAILED)
		bench_fail("out of memory");
	subject_open(&s, job);

	bp_endpoint *out = open_endpoint(&s, BP_SENDER);
	for (uint32_t i = 0; i < n; i++) {
		pids[i] = bench_fork();
		if (pids[i] < 0)
			bench_fail("cannot start a process: %s", strerror(errno));
		if (pids[i] == 0) {
			subject_open(&s, job);
			sleep_for_ever(&s, n_events);
		}
	}

	/* A message for each, as a warm-up: a first one costs page faults. */
	for (await_events(n_events, n); n_sent < n; await_events(n_events, n + ++n_sent))
		send_one(&s, out);

	const uint64_t n_sleeps = sum(pids, n, count_sleeps), cpu_ns = sum(pids, n, read_cpu_ns);
	const uint64_t end_ns = bp_now_ns() + job->params.ms * BP_NS_PER_MS;
	do {
		send_one(&s, out);
		await_events(n_events, n + ++n_sent);
	} while (bp_now_ns() < end_ns);

	const double n_timed = (double)(n_sent - n);
	bench_report(job, "cpu_us", (double)(sum(pids, n, read_cpu_ns) - cpu_ns) / 1e3 / n_timed);
	bench_report(job, "wake_ups", (double)(sum(pids, n, count_sleeps) - n_sleeps) / n_timed);
	for (uint32_t i = 0; i < n; i++) {
		kill(pids[i], SIGKILL);
		waitpid(pids[i], NULL, 0);
	}
	subject_close(&s);
}

static void run_sleepers(struct bench_job *job, unsigned role)
{
	(void)role;
	measure_sleepers(job, sleep_in_bp_recv);
}

static void run_sleeping_workers(struct bench_job *job, unsigned role)
{
	(void)role;
	measure_sleepers(job, sleep_as_worker);
}

struct subscriber {
	struct subject subject;
	bp_endpoint *endpoint;
};

static void take_lap(struct subscriber *subscriber)
{
	for (unsigned i = 0; i < LAP; i++) {
		struct bp_msg msg;

		subject_require(bp_endpoint_recv(subscriber->endpoint, &msg, sizeof(msg), 0),
				"receive");
		subject_release(&subscriber->subject, msg.buf.handle);
	}
}

/*
 * One process plays all the parts in turn, so that the times are the library's and no scheduler's.
 */
static void run_subscribers(struct bench_job *job, unsigned role)
{
	const uint32_t n = job->params.count;
	bp_cleanup(bp_freep) struct subscriber *subscribers = bench_array(n, sizeof(*subscribers));
	uint64_t publishing_ns = 0;
	struct subject s;

	(void)role;
	subject_open(&s, job);

	bp_endpoint *out = open_endpoint(&s, BP_PUBLISHER);
	for (uint32_t i = 0; i < n; i++) {
		subject_open(&subscribers[i].subject, job);
		subscribers[i].endpoint = open_endpoint(&subscribers[i].subject, BP_SUBSCRIBER);
	}

	struct bench_timer timer = bench_timer_start(job);
	do {
		const uint64_t start_ns = bp_now_ns();

		for (unsigned i = 0; i < LAP; i++)
			send_one(&s, out);
		publishing_ns += timer.warm ? bp_now_ns() - start_ns : 0;
		for (uint32_t i = 0; i < n; i++)
			take_lap(&subscribers[i]);
	} while (bench_timer_lap(&timer, LAP));

	const double publish_ns = (double)publishing_ns / (double)timer.n_operations;
	bench_report(job, "publish_ns", publish_ns);
	bench_report(job, "receive_ns", (bench_timer_ns_each(&timer) - publish_ns) / n);
	for (uint32_t i = 0; i < n; i++)
		subject_close(&subscribers[i].subject);
	subject_close(&s);
}

const struct bench_workload bench_sleepers = { "sleepers", 1, run_sleepers };
const struct bench_workload bench_sleeping_workers = { "sleeping-workers", 1,
						       run_sleeping_workers };
const struct bench_workload bench_subscribers = { "subscribers", 1, run_subscribers };
