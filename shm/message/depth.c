#include "shm/message/depth.h"

#include "shm/message/returned.h"
#include "shm/message/timer.h"
#include "shm/share/queue-steps.h"

uint64_t bp_endpoint_n_unended(const struct bp_endpoint_entry *entry)
{
	const uint64_t n_ended = bp_split_sum_read(&entry->n_ended);
	const uint64_t n_taken = bp_split_sum_read(&entry->n_messages);

	return atomic_load(&entry->role) == BP_ROLE_WORKER && n_taken > n_ended ? n_taken - n_ended
										: 0;
}

/*
 * The daemon cannot take a job away and change the worker's counts in one step. So it leaves the
 * counts, and while they are too high, the worker's timers are counted instead.
 */
uint64_t bp_endpoint_n_jobs(const struct bp_region *region, uint32_t endpoint)
{
	const struct bp_endpoint_entry *entry = &bp_message_tables(region)->endpoints[endpoint];

	if (bp_unlikely(atomic_load(&entry->has_overdue)) && !bp_endpoint_is_orphan(entry) &&
	    bp_endpoint_has_deadline(region, entry))
		return bp_deadlines_measure(region, endpoint).n_in_hand;
	return bp_endpoint_n_unended(entry);
}

uint64_t bp_channel_n_jobs(const struct bp_channel_view *channel)
{
	uint64_t n = 0;

	bp_members_foreach(endpoint, &channel->base, BP_RECEIVING_SIDE) {
		const uint64_t n_jobs = bp_endpoint_n_jobs(channel->queue.region, endpoint);

		if (bp_is_still_member(&channel->base, BP_RECEIVING_SIDE, endpoint))
			n += n_jobs;
	}
	return n;
}

bool bp_channel_has_message(const struct bp_queue *queue)
{
	return bp_queue_ready(queue, BP_QUEUE_MESSAGE) ||
	       (bp_returned_may_exist(queue->entry) && bp_channel_is_extended(queue->entry) &&
		bp_message_tables(queue->region));
}

static uint64_t ring_depth(const struct bp_queue *queue)
{
	struct bp_queue_head first;
	uint64_t tail = 0;

	/* The head or the tail may lag after a death. These two searches advance them. */
	if (bp_queue_find_head(queue, &first) < 0)
		return 0;
	if (bp_queue_find_tail(queue, &tail) < 0)
		return queue->capacity;
	return BP_MIN(tail - first.position, queue->capacity);
}

/*
 * The ring, the returned jobs and the workers' jobs are counted one after another, and a job may
 * move between them meanwhile. A job that a worker takes is not missed: the worker counts it before
 * taking it, and the workers' counts are read last. A job that is returned can be missed. Every
 * return raises `n_announced`, so count again if that has changed.
 */
void bp_channel_measure(const struct bp_channel_view *channel, uint64_t *depth, uint64_t *n_jobs)
{
	for (unsigned n_tries = 0; n_tries < 16; n_tries++) {
		const uint64_t n_announced = atomic_load(&channel->base.state->n_announced);

		*depth = ring_depth(&channel->queue) + bp_returned_measure(channel).n;
		*n_jobs = bp_channel_n_jobs(channel);
		if (atomic_load(&channel->base.state->n_announced) == n_announced)
			return;
	}
	*n_jobs = BP_MAX(*n_jobs, 1);
}

static bool looks_drained(const struct bp_member *member)
{
	const struct bp_channel_view *channel = &member->channel;
	uint64_t depth, n_jobs;

	/*
	 * A worker that has a job in hand does not wait for others' jobs to end, or two such
	 * workers would wait for each other.
	 */
	if (member->role != BP_ROLE_WORKER ||
	    bp_endpoint_n_jobs(channel->queue.region, member->number) > 0)
		return bp_returned_n_delayed(channel) == 0 &&
		       !bp_channel_has_message(&channel->queue);
	bp_channel_measure(channel, &depth, &n_jobs);
	return depth == 0 && n_jobs == 0;
}

/*
 * A hang-up is final, so no returned job may be overlooked, and the channel's hints (returned.h)
 * can miss one. So before reporting a hang-up, this walks the pool for returned jobs. It skips the
 * walk if no job has been returned since this endpoint's last walk.
 */
bool bp_channel_has_ended(struct bp_member *member)
{
	const struct bp_channel_view *channel = &member->channel;

	while (bp_member_is_alone(member)) {
		const uint64_t n_searched = atomic_load(&member->n_announced_searched);

		if (!looks_drained(member))
			return false;

		const uint64_t n_announced = atomic_load(&channel->base.state->n_announced);
		if (n_announced == n_searched)
			return true;
		if (bp_returned_rescan(channel))
			return false;
		atomic_store(&member->n_announced_searched, n_announced);
	}
	return false;
}
