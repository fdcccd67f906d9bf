#include "shm/manage/compat.h"

#include "shm/manage/committer-internal.h"
#include "shm/message/post.h"
#include "shm/message/returned.h"
#include "shm/region/capabilities.h"
#include "shm/region/lock.h"
#include "shm/share/queue-steps.h"
#include "shm/sync/killpoint.h"

/*
 * The most jobs that one call requeues on a channel, so that the daemon soon gets back to its
 * clients.
 */
#define REQUEUE_BATCH 256U

static bool is_bound(const struct bp_region *region, unsigned client_slot, uint32_t arena)
{
	return bp_load_relaxed(bp_client_binding(region, client_slot, arena)) > 0;
}

/*
 * Commits holes in an arena that the client's threads use. It refuses if the previous call did that
 * for the same client and the client has used none of those pages, since they were evidently no
 * help.
 */
static bool recommit_for(struct bp_committer *committer, unsigned client_slot)
{
	const struct bp_region *region = committer->region;
	const struct bp_last_recommit last = committer->last_recommit;

	committer->last_recommit.client_slot = 0;
	if (last.client_slot == client_slot &&
	    bp_load_relaxed(&region->chunks[last.chunk].n_free_pages) >= last.n_free_pages)
		return false;

	for (uint32_t arena = 0; arena < region->n_arenas; arena++) {
		const int chunk = is_bound(region, client_slot, arena)
					  ? bp_committer_recommit(committer, arena, 1)
					  : -ENOENT;

		if (chunk >= 0) {
			committer->last_recommit = (struct bp_last_recommit){
				client_slot, (uint32_t)chunk,
				bp_load_relaxed(&region->chunks[chunk].n_free_pages)
			};
			return true;
		}
	}
	return false;
}

/*
 * A client of 0.1 does not say what size it needs, so the daemon must guess. If the budget has room
 * for a chunk, the client keeps asking until it is served, so the daemon can try the cheapest thing
 * first: committing holes. If the budget has less room, the client asks only once, so the daemon
 * makes room for the longest run that it can.
 */
int bp_committer_grow_for(struct bp_committer *committer, unsigned client_slot)
{
	const struct bp_region *region = committer->region;

	bp_committer_collect(committer);
	if (bp_has_spare(region) || (bp_committer_room(committer) >= bp_chunk_bytes(region) &&
				     recommit_for(committer, client_slot)))
		return 0;

	struct bp_room_request request = { committer, 0, region->n_pages, -ENOMEM, false };
	while (request.arena + 1 < region->n_arenas &&
	       !is_bound(region, client_slot, request.arena))
		request.arena++;

	if (bp_room_add_spare(&request))
		return 0;

	/*
	 * Try to make room for a run as long as a chunk, then half as long, and so on. Stop if some
	 * arena already has a free run of that length. The client has searched every arena, so it
	 * must need a longer one.
	 */
	for (; request.n_pages > 0 && bp_room_find_free_run(&request) < 0; request.n_pages /= 2) {
		const int arena = bp_room_satisfy(&request);

		/*
		 * After a success, a client of 0.1 looks only in its own arena and at the spares.
		 * It searches other arenas only after a refusal, so report room in another arena as
		 * -ENOMEM.
		 */
		if (arena >= 0)
			return is_bound(region, client_slot, (uint32_t)arena) ||
					       bp_has_spare(region)
				       ? 0
				       : -ENOMEM;
		if (arena == -EINPROGRESS)
			return arena;
		if (request.kernel_refused)
			break;
	}
	return request.cause;
}

/*
 * Gives a returned job a note (its envelope and count of deliveries) if it has none. A receiver may
 * take the job at any moment and write its own note, so write by compare-and-swap, and only if the
 * job's word is unchanged.
 */
static bool ensure_note(const struct bp_region *region, const struct bp_staged *job)
{
	struct bp_aux_record *aux = bp_word_aux(region, job->word_id);
	const struct bp_note first = { .envelope = BP_NO_ENVELOPE, .deliveries = 1 };

	if (job->word & BP_JOB_NOTED)
		return true;
	if (bp_region_populate(region, aux, sizeof(*aux)) < 0)
		return false;

	const uint64_t before = atomic_load(&aux->note);
	return atomic_load(job->at) == job->word && bp_cas(&aux->note, before, bp_note_pack(first));
}

static bool requeue_one(const struct bp_channel_view *channel)
{
	const struct bp_queue *queue = &channel->queue;
	struct bp_staged job;
	uint64_t position;

	if (bp_queue_find_tail(queue, &position) < 0 || !bp_returned_find(channel, &job))
		return false;

	const uint64_t ticketed = bp_word_make(job.word, queue->region->slot_bits,
					       (job.word & BP_JOB_RANGED ? BP_WORD_RANGED : 0) |
						       bp_queue_ticket(queue, position));
	if (!ensure_note(queue->region, &job) || !bp_ref_move(job.at, job.word, ticketed))
		return false;
	BP_KILL_POINT("message.requeuing");
	bp_returned_taken(channel);
	job.word = ticketed;
	if (!bp_queue_publish(queue, position, job.word_id))
		return bp_returned_add(channel, &job, bp_requeued_job_flags(ticketed));
	bp_post_announce(queue, 1);
	return true;
}

/*
 * Moves a batch of a channel's returned jobs into its ring. The daemon does not have the channel
 * open, so it holds the table lock to keep the channel's entry from being reused meanwhile.
 */
static void requeue_batch(struct bp_region *region, uint32_t number)
{
	struct bp_channel_view channel;

	if (bp_lock_acquire(region, &region->header->table_lock, BP_WAIT_PROBE) < 0)
		return;
	if (bp_channel_view_init(&channel, region, number) && !bp_queue_removed(&channel.queue))
		for (unsigned n = 0; n < REQUEUE_BATCH && requeue_one(&channel); n++)
			;
	bp_lock_release(&region->header->table_lock);
}

bool bp_messages_requeue(struct bp_region *region)
{
	struct bp_channel_view channel;
	bool again = false;

	if (bp_clients_all_have(region, BP_CAP_EXTENSION))
		return false;
	bp_channels_foreach(&channel, region)
	{
		const struct bp_channel_entry *entry = channel.queue.entry;

		if (bp_queue_removed(&channel.queue) || !atomic_load(&entry->returned))
			continue;
		again = true;
		if (!bp_side_has_members(&channel.base, BP_RECEIVING_SIDE) &&
		    bp_channel_has_old_opener(region, entry))
			requeue_batch(region, channel.base.number);
	}
	return again;
}
