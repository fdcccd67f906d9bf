#include "tests/step/timers.h"

#include "client/endpoint/endpoint.h"
#include "shm/message/timer.h"
#include "shm/share/walk.h"

void step_start_timers(bp_pool *pool)
{
	bp_timers_call_daemon(&pool->region, BP_TIMERS_AT_ONCE);
	test_eventually(!atomic_load(&bp_job_tables(&pool->region)->wanted_ms));
}

/* The daemon answers nobody while it looks at the timers. */
void step_run_timers(bp_pool *pool)
{
	step_start_timers(pool);
	test_eventually(bp_pool_await_sweep(pool) == 0);
}

void step_make_due(bp_pool *pool, enum bp_timer_kind kind, const bp_endpoint *spared)
{
	for (uint32_t i = 0; i < bp_timers_end(&pool->region, kind); i++) {
		struct bp_timer_entry *timer = bp_timer_at(&pool->region, kind, i);
		const uint64_t state = atomic_load(&timer->state);

		if (bp_timer_due_ms(state) > bp_exact_ms() &&
		    !(spared && bp_timer_endpoint(state) == spared->member.number))
			bp_cas(&timer->state, state, state - UINT64_C(2) * HOUR_MS);
	}
}

void step_pass_time(bp_pool *pool, enum bp_timer_kind kind, const bp_endpoint *spared)
{
	step_make_due(pool, kind, spared);
	step_run_timers(pool);
}

int step_delay(bp_endpoint *worker, uint64_t job)
{
	const struct bp_retry_options options = { .delay_ms = HOUR_MS };

	return bp_job_retry(worker, job, &options, sizeof(options));
}

void step_assert_no_timers(bp_pool *pool)
{
	step_run_timers(pool);
	for (enum bp_timer_kind kind = 0; kind < BP_TIMER_KINDS; kind++)
		for (uint32_t i = 0; i < bp_timers_end(&pool->region, kind); i++)
			test_equal(atomic_load(&bp_timer_at(&pool->region, kind, i)->state), 0);
}

static void count_job(void *n, const struct bp_visited_word *visited)
{
	*(unsigned *)n += bp_word_is_job(visited->word) || bp_word_is_returned(visited->word);
}

unsigned step_count_jobs(bp_pool *pool)
{
	unsigned n = 0;

	bp_walk(&pool->region, count_job, &n);
	return n;
}
