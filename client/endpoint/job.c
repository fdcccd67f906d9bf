/* Ending jobs: acknowledging, keeping and returning them. */
#include "client/endpoint/job.h"

#include "client/alloc/quota.h"
#include "client/alloc/release.h"
#include "client/checker/checker.h"
#include "client/core/tracker.h"
#include "shm/message/depth.h"
#include "shm/message/job.h"
#include "shm/share/walk.h"

static inline int find_job(const bp_endpoint *endpoint, uint64_t job, struct bp_staged *held)
{
	const int r = bp_endpoint_check(endpoint, BP_MAY_END_JOBS);

	return r < 0 ? r : bp_job_find(&endpoint->member, job, held);
}

int bp_job_ack(bp_endpoint *endpoint, uint64_t job)
{
	struct bp_staged held;
	const int r = find_job(endpoint, job, &held);

	if (r < 0)
		return r;

	const bp_handle handle = bp_word_handle(&endpoint->pool->region, &held);
	const uint32_t envelope = bp_job_note(&endpoint->pool->region, &held).envelope;
	if (!(held.word_id & BP_WORD_ID_CELL) && !(held.word & BP_WORD_SHARED) &&
	    bp_release_staged(endpoint->pool, handle, held.word & (BP_FORM_MASK | BP_VALUE_MASK))) {
		bp_job_count_ended(&endpoint->member, envelope);
		return 0;
	}
	return bp_job_finish(&endpoint->member, &held) ? bp_release(endpoint->pool, handle)
						       : -ESTALE;
}

int bp_job_keep(bp_endpoint *endpoint, uint64_t job)
{
	struct bp_staged held;
	const int r = find_job(endpoint, job, &held);

	if (r < 0)
		return r;

	const bp_handle handle = bp_word_handle(&endpoint->pool->region, &held);
	bp_store_relaxed(&endpoint->member.may_repeat, true);
	if (!bp_job_finish(&endpoint->member, &held))
		return -ESTALE;
	bp_track(endpoint->pool, held.word_id, handle, BP_CALL_SITE);
	return 0;
}

static int give_back(bp_endpoint *endpoint, const struct bp_staged *held)
{
	bp_pool *pool = endpoint->pool;
	const bp_handle handle = bp_word_handle(&pool->region, held);
	const uint64_t bytes = bp_buffer_capacity(&pool->region, bp_handle_index(handle));
	const bool given = bp_checker_give(pool, handle);

	if (!bp_job_give_back(&endpoint->member, held)) {
		bp_checker_undo(pool, handle, given);
		return -ESTALE;
	}
	bp_pool_charge(pool, -(int64_t)bytes);
	return 0;
}

int bp_job_return(bp_endpoint *endpoint, uint64_t job)
{
	struct bp_staged held;
	const int r = find_job(endpoint, job, &held);

	return r < 0 ? r : give_back(endpoint, &held);
}

static void return_if_own(void *context, const struct bp_visited_word *visited)
{
	bp_endpoint *endpoint = context;
	const struct bp_region *region = &endpoint->pool->region;

	if (bp_word_use(visited->word) == BP_USE_JOB &&
	    bp_word_client_slot(visited->word) == bp_token_slot(region->token) &&
	    bp_job_endpoint(visited->word) == endpoint->member.number)
		give_back(endpoint, &(struct bp_staged){ visited->word_id,
							 bp_word_at(region, visited->word_id),
							 visited->word });
}

/* A worker keeps no list of its jobs, so this finds them by walking the pool's state words. */
void bp_endpoint_return_jobs(bp_endpoint *endpoint)
{
	if (bp_endpoint_n_jobs(endpoint->member.entry) > 0)
		bp_walk(&endpoint->pool->region, return_if_own, endpoint);
}
