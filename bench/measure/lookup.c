/* Finding a named buffer or a channel among many. The names are visited in random order. */
#include "bench/measure/pool.h"
#include "bench/workloads/numbers.h"
#include "bench/workloads/subject.h"

#define LAP 256 /* look-ups between two looks at the clock */

typedef void visit_fn(struct subject *s, const char *name);

static struct subject_name *make_names(const char *prefix, uint32_t n)
{
	struct subject_name *names = bench_array(n, sizeof(*names));

	for (uint32_t i = 0; i < n; i++)
		(void)snprintf(names[i].text, sizeof(names[i].text), "bench/%s/%08u", prefix, i);
	return names;
}

static double time_visits(struct subject *s, const struct subject_name *names, visit_fn *visit)
{
	struct bench_timer timer = bench_timer_start(s->job);
	uint64_t random = BENCH_SEED;

	do {
		for (unsigned i = 0; i < LAP; i++)
			visit(s, names[bench_random_below(&random, s->job->params.count)].text);
	} while (bench_timer_lap(&timer, LAP));
	return bench_timer_ns_each(&timer);
}

static void put_name(struct subject *s, const char *name)
{
	subject_id id;

	subject_alloc(s, 64, &id);
	subject_require(bp_name_put(s->pool, name, id, BP_NAME_NO_REPLACE), "name a buffer");
}

static void get_name(struct subject *s, const char *name)
{
	struct bp_buf buf;

	subject_require(bp_name_get(s->pool, name, &buf), "get a named buffer");
	subject_release(s, buf.handle);
}

static void miss_name(struct subject *s, const char *name)
{
	struct bp_buf buf;

	if (bp_name_get(s->pool, name, &buf) != -ENOENT)
		bench_fail("found a name that nobody has put");
}

static void put_and_remove_name(struct subject *s, const char *name)
{
	put_name(s, name);
	subject_require(bp_name_remove(s->pool, name), "remove a name");
}

static void run_names(struct bench_job *job, unsigned role)
{
	struct subject_name *present = make_names("present", job->params.count);
	struct subject_name *absent = make_names("missing", job->params.count);
	struct subject s;

	(void)role;
	subject_open(&s, job);
	for (uint32_t i = 0; i < job->params.count; i++)
		put_name(&s, present[i].text);
	bench_report(job, "get_ns", time_visits(&s, present, get_name));
	bench_report(job, "miss_ns", time_visits(&s, absent, miss_name));
	bench_report(job, "put_ns", time_visits(&s, absent, put_and_remove_name));
	subject_close(&s);
	free(absent);
	free(present);
}

static void open_and_close(struct subject *s, const char *name)
{
	bp_channel *channel = NULL;

	subject_require(bp_channel_open(s->pool, name, 1, &channel), "open a channel");
	bp_channel_close(channel);
}

static void run_channels(struct bench_job *job, unsigned role)
{
	struct subject_name *names = make_names("channel", job->params.count);
	struct subject s;

	(void)role;
	subject_open(&s, job);
	for (uint32_t i = 0; i < job->params.count; i++)
		open_and_close(&s, names[i].text);
	bench_report(job, "open_ns", time_visits(&s, names, open_and_close));
	subject_close(&s);
	free(names);
}

const struct bench_workload bench_names = { "names", 1, run_names };
const struct bench_workload bench_channels = { "channels", 1, run_channels };
