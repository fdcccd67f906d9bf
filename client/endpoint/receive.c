/* Receiving, and ending jobs. */
#include "client/endpoint/receive.h"

#include "client/alloc/quota.h"
#include "client/alloc/release.h"
#include "client/checker/checker.h"
#include "client/core/tracker.h"
#include "shm/message/job.h"
#include "shm/message/subscriber.h"
#include "shm/share/cells.h"
#include "shm/share/walk.h"

/* Whether nothing more can come. The other side is looked at before the queue. */
static bool has_ended(bp_endpoint *endpoint, uint64_t request)
{
	struct bp_member *member = &endpoint->member;

	if (!bp_endpoint_is_deserted(endpoint))
		return false;
	if (member->role == BP_ROLE_SUBSCRIBER)
		return !bp_subscriber_has_message(member);
	if (member->role == BP_ROLE_CALLER)
		return !bp_endpoint_has_reply(endpoint, request);
	return bp_channel_has_ended(member);
}

bool bp_endpoint_can_receive(void *object, uint64_t request)
{
	bp_endpoint *endpoint = object;
	const struct bp_queue *queue = bp_endpoint_queue(endpoint);
	bool has_message;

	if (endpoint->member.role == BP_ROLE_SUBSCRIBER)
		has_message = bp_subscriber_has_message(&endpoint->member);
	else if (endpoint->member.role == BP_ROLE_CALLER)
		has_message = bp_queue_removed(queue) || bp_endpoint_has_reply(endpoint, request);
	else
		has_message = bp_channel_has_message(queue);
	return has_message || has_ended(endpoint, request);
}

static bp_always_inline int try_receive(bp_endpoint *endpoint, uint64_t request,
					struct bp_content *content, struct bp_effect *effect)
{
	const struct bp_queue *queue = bp_endpoint_queue(endpoint);
	int r;

	bp_content_clear(content);
	if (endpoint->member.role == BP_ROLE_CALLER) {
		r = bp_endpoint_take_reply(endpoint, request, content);
		if (r == -EAGAIN && bp_queue_removed(queue))
			return -EPIPE;
	} else if (bp_queue_removed(queue)) {
		return -EPIPE;
	} else if (endpoint->member.role == BP_ROLE_SUBSCRIBER) {
		r = bp_subscriber_receive(&endpoint->member, content, effect);
	} else {
		r = bp_channel_take(&endpoint->member, content);
		if (r == 0)
			bp_wake(queue, BP_QUEUE_ROOM, 1);
	}
	return r == -EAGAIN && has_ended(endpoint, request) ? -ESHUTDOWN : r;
}

static bp_noinline int receive_when_ready(bp_endpoint *endpoint, uint64_t request,
					  struct bp_content *content, struct bp_effect *effect,
					  int timeout_ms)
{
	struct bp_wait wait = bp_endpoint_wait(endpoint, BP_QUEUE_MESSAGE, request, timeout_ms);
	int r;

	while ((r = bp_wait(&wait)) == 0 &&
	       (r = try_receive(endpoint, request, content, effect)) == -EAGAIN)
		;
	bp_wait_end(&wait, r);
	return r;
}

/* A damaged job is ended too, or it would come back for ever ahead of the sound ones. */
static bp_noinline int reject(bp_endpoint *endpoint, const struct bp_content *content)
{
	struct bp_staged held;

	if (content->job && bp_job_find(&endpoint->member, content->job, &held) == 0)
		bp_job_finish(&endpoint->member, &held);
	return bp_reject_damaged(&endpoint->pool->region, content->handle);
}

int bp_endpoint_receive(bp_endpoint *endpoint, uint64_t request, struct bp_msg *msg,
			size_t msg_size, int timeout_ms, const void *site)
{
	const bool subscriber = endpoint->member.role == BP_ROLE_SUBSCRIBER;
	bp_pool *pool = endpoint->pool;
	struct bp_effect effect = { 0 };
	struct bp_content content;

	int r = try_receive(endpoint, request, &content, &effect);
	if (r == -EAGAIN)
		r = timeout_ms
			    ? receive_when_ready(endpoint, request, &content, &effect, timeout_ms)
			    : bp_endpoint_would_wait(endpoint);
	if (r < 0) {
		if (effect.bytes)
			bp_pool_charge(pool, effect.bytes);
		return r;
	}

	if (bp_unlikely(msg_size > sizeof(*msg)))
		memset(msg, 0, msg_size);

	const uint64_t capacity = bp_output_msg(msg, &pool->region, &content, subscriber);
	if (bp_unlikely(capacity == 0))
		return reject(endpoint, &content);

	const int64_t bytes = subscriber ? effect.bytes : (int64_t)capacity;
	bp_pool_charge(pool, bytes);
	bp_cells_remember(&pool->region, bp_handle_index(content.handle), content.word_id);
	if (!content.job && bytes > 0)
		bp_track(pool, content.word_id, content.handle, site);
	bp_checker_gain(pool, content.handle);
	return 0;
}

int bp_endpoint_recv(bp_endpoint *endpoint, struct bp_msg *msg, size_t msg_size, int timeout_ms)
{
	const int r = timeout_ms < -1 || !bp_msg_can_be_written(msg, msg_size)
			      ? -EINVAL
			      : bp_endpoint_check(endpoint, BP_RECEIVING_ROLES);

	return r < 0 ? r
		     : bp_endpoint_receive(endpoint, 0, msg, msg_size, timeout_ms, BP_CALL_SITE);
}

static inline int find_job(const bp_endpoint *endpoint, uint64_t job, struct bp_staged *held)
{
	const int r = bp_endpoint_check(endpoint, BP_ROLE_BIT(BP_WORKER));

	return r < 0 ? r : bp_job_find(&endpoint->member, job, held);
}

int bp_job_ack(bp_endpoint *endpoint, uint64_t job)
{
	struct bp_staged held;
	const int r = find_job(endpoint, job, &held);

	if (r < 0)
		return r;

	const bp_handle handle = bp_word_handle(&endpoint->pool->region, &held);
	const uint32_t envelope = bp_job_envelope(&endpoint->pool->region, &held);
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

/* No list is kept of the jobs in hand, so they are found as a sweep would find them. */
void bp_endpoint_return_jobs(bp_endpoint *endpoint)
{
	if (bp_endpoint_n_jobs(endpoint->member.entry) > 0)
		bp_walk(&endpoint->pool->region, return_if_own, endpoint);
}
