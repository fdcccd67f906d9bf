#include "shm/message/recover.h"

#include <string.h>

#include "shm/message/envelope.h"
#include "shm/message/job.h"
#include "shm/message/reply.h"
#include "shm/message/returned.h"
#include "shm/message/topic.h"
#include "shm/region/capabilities.h"
#include "shm/region/clients.h"
#include "shm/region/lock.h"
#include "shm/share/channel-table.h"
#include "shm/share/queue-steps.h"
#include "shm/sync/killpoint.h"

/* Bounds the time for which one call keeps the daemon from its clients. */
#define REQUEUE_BATCH 256U

static uint32_t flags_of_queued(uint64_t word)
{
	return BP_JOB_NOTED | (word & BP_WORD_RANGED ? BP_JOB_RANGED : 0);
}

static uint64_t sweep_requeued(struct bp_region *region, const struct bp_staged *queued)
{
	struct bp_destination channel;

	if (bp_queue_shows(region, queued->word_id, queued->word))
		return 0;
	if (!bp_destination_init(&channel, region, bp_word_channel(queued->word)))
		return bp_ref_drop(region, queued->word_id, queued->word);
	bp_returned_add(&channel, queued, flags_of_queued(queued->word));
	return 0;
}

uint64_t bp_messages_sweep_word(struct bp_region *region, const struct bp_visited_word *visited,
				bool holder_is_dead)
{
	const struct bp_staged held = { visited->word_id, bp_word_at(region, visited->word_id),
					visited->word };

	if (!held.at || bp_word_is_enclosed(held.word))
		return 0;
	if (held.word & BP_WORD_QUEUED)
		return holder_is_dead ? sweep_requeued(region, &held) : 0;
	/* Whoever was returning or taking it may have died while it had no hint. */
	if (bp_word_is_returned(held.word))
		return bp_returned_recover(region, held.word_id, held.word);
	if (!holder_is_dead || bp_job_recover(region, &held))
		return 0;
	return bp_ref_drop(region, held.word_id, held.word);
}

bool bp_messages_hold_back_job(struct bp_region *region, uint64_t word)
{
	struct bp_destination channel;

	/* A job whose endpoint a downgrade has lost would be released, so it must wait too. */
	if (!bp_job_channel(region, word, &channel))
		return true;

	struct bp_endpoint_entry *entry = &channel.tables->endpoints[bp_job_endpoint(word)];
	if (atomic_load(&entry->role) != BP_ROLE_WORKER)
		return false;
	if (!bp_endpoint_is_orphan(entry)) {
		atomic_store(&entry->orphan_of, atomic_load(&entry->token));
		BP_KILL_POINT("linger.orphaned");
		bp_destination_wake_all(&channel);
	}
	return true;
}

static bool is_among(const uint64_t *slots, unsigned slot)
{
	return slots[slot / 64] >> (slot % 64) & 1;
}

/*
 * If the dead sender had committed its message, the note still points here, and `queued_word` must
 * stay for the receiver. Otherwise the sweep's walk has released the word by now.
 */
static uint64_t discard(struct bp_region *region, struct bp_envelope *envelope)
{
	if (!bp_envelope_is_noted(region, envelope))
		atomic_store(&envelope->queued_word, 0);
	return bp_envelope_discard(region, envelope);
}

static uint64_t sweep_envelope(struct bp_region *region, struct bp_envelope *envelope,
			       uint64_t owner)
{
	const enum bp_envelope_state state = bp_owner_state(owner);

	if (state == BP_ENVELOPE_REQUEST)
		return bp_request_abandon(region, envelope);
	if ((state == BP_ENVELOPE_PUBLISHED && bp_topic_shows(region, envelope, owner)) ||
	    (state == BP_ENVELOPE_REPLY && bp_request_shows(region, envelope, owner)) ||
	    !bp_envelope_take(region, envelope, owner))
		return 0;
	BP_KILL_POINT("message.envelope_swept");
	return discard(region, envelope);
}

/* A daemon of 0.2 frees a slot without a look at the reserve, so free slots count as dead there. */
static uint64_t sweep_envelopes(struct bp_region *region, const uint64_t *dead, uint32_t first,
				uint32_t n)
{
	struct bp_envelope *envelopes = n > 0 ? bp_envelope_at(region, first) : NULL;
	uint64_t freed_bytes = 0;

	for (uint32_t i = 0; envelopes && i < n; i++) {
		const uint64_t owner = atomic_load(&envelopes[i].owner);
		const unsigned slot = bp_owner_slot(owner);

		if (bp_owner_state(owner) != BP_ENVELOPE_LOOSE &&
		    (is_among(dead, slot) ||
		     (first > 0 && !atomic_load(&region->clients[slot].token))))
			freed_bytes += sweep_envelope(region, &envelopes[i], owner);
	}
	return freed_bytes;
}

uint64_t bp_messages_sweep(struct bp_region *region, const uint64_t *dead,
			   const uint64_t *lingering)
{
	struct bp_message_tables *tables = bp_message_tables(region);
	struct bp_destination destination;
	uint64_t freed_bytes = 0;

	if (!tables)
		return 0;
	freed_bytes += sweep_envelopes(region, dead, 0, bp_envelopes_end(tables));
	freed_bytes += sweep_envelopes(region, dead, BP_ENVELOPES_MAX, bp_reserve_end(region));
	bp_envelope_maps_repair(region);

	/* Jobs are back, and can be found, before anyone is told of a hang-up. */
	bp_destinations_foreach(&destination, region)
		if (!bp_is_topic(&destination))
			bp_returned_repair_hints(&destination);
	for (uint32_t i = 0; i < bp_endpoints_end(tables); i++) {
		const struct bp_endpoint_entry *entry = &tables->endpoints[i];
		const uint32_t token = atomic_load(&entry->token);
		const bool stays = is_among(lingering, bp_token_slot(token)) &&
				   bp_endpoint_is_orphan(entry) && bp_endpoint_n_jobs(entry) > 0;

		if (token && is_among(dead, bp_token_slot(token)) && !stays)
			bp_member_leave(region, i);
	}
	return freed_bytes;
}

/* A receiver may take the job at any moment and write a note of its own, which must then stay. */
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

static bool requeue_one(const struct bp_destination *channel)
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
		return bp_returned_add(channel, &job, flags_of_queued(ticketed));
	bp_post_announce(queue, 1);
	return true;
}

/* The daemon does not have the channel open, so only the lock keeps its entry from being reused. */
static void requeue_batch(struct bp_region *region, uint32_t number)
{
	struct bp_destination channel;

	if (bp_lock_acquire(region, &region->header->table_lock, BP_WAIT_PROBE) < 0)
		return;
	if (bp_destination_init(&channel, region, number) && !bp_queue_removed(&channel.queue))
		for (unsigned n = 0; n < REQUEUE_BATCH && requeue_one(&channel); n++)
			;
	bp_lock_release(&region->header->table_lock);
}

bool bp_messages_requeue(struct bp_region *region)
{
	struct bp_destination channel;
	bool again = false;

	if (bp_clients_all_have(region, BP_CAP_EXTENSION))
		return false;
	bp_destinations_foreach(&channel, region) {
		const struct bp_channel_entry *entry = channel.queue.entry;

		if (bp_is_topic(&channel) || bp_queue_removed(&channel.queue) ||
		    !atomic_load(&entry->returned))
			continue;
		again = true;
		if (!bp_side_has_members(&channel, BP_RECEIVING_SIDE) &&
		    bp_channel_has_old_opener(region, entry))
			requeue_batch(region, channel.number);
	}
	return again;
}

static void drop_if_used(void *region, const struct bp_visited_word *visited)
{
	if (bp_word_is_returned(visited->word) || bp_word_is_enclosed(visited->word))
		bp_ref_drop(region, visited->word_id, visited->word);
}

/* Entries are cleared before the counts, so that the next daemon starts again if this one dies. */
static void empty_tables(struct bp_region *region, struct bp_message_tables *tables)
{
	for (uint32_t i = 0; i < bp_channels_end(region); i++)
		bp_bits_clear(region->channels[i].openers, BP_DAEMON_SLOT);
	bp_walk(region, drop_if_used, region);
	memset(tables->topics, 0, bp_topics_end(tables) * sizeof(*tables->topics));
	memset(tables->endpoints, 0, bp_endpoints_end(tables) * sizeof(*tables->endpoints));

	/* The count of claims stays: old notes name envelopes, and 0 would pass for damage. */
	for (uint32_t i = 0; i < bp_envelopes_end(tables); i++) {
		const uint64_t n_claims = atomic_load(&tables->envelopes[i].n_claims);

		tables->envelopes[i] =
			(struct bp_envelope){ .owner = n_claims & BP_OWNER_DETAIL_MASK,
					      .n_claims = n_claims };
	}
	if (bp_reserve_end(region) > 0)
		memset(bp_envelope_extension(region)->reserve, 0,
		       bp_reserve_end(region) * sizeof(struct bp_envelope));
	atomic_store(&tables->n_reserve_envelopes, 0);
	atomic_store(&tables->n_topics, 0);
	atomic_store(&tables->n_endpoints, 0);
}

static int populate_envelope_extension(struct bp_region *region)
{
	struct bp_envelope_extension *extension = bp_envelope_extension(region);

	if (!bp_envelope_map(region, BP_COMMON_ENVELOPES))
		return 0;
	return bp_region_populate(region, extension,
				  offsetof(struct bp_envelope_extension, reserve) +
					  bp_reserve_end(region) * sizeof(*extension->reserve));
}

/* A copy of a backing file may have holes where its pages held only zeros. */
static int populate_used(struct bp_region *region, struct bp_message_tables *tables)
{
	struct bp_destination destination;

	int r = bp_region_populate(region, tables, offsetof(struct bp_message_tables, topics));
	if (r == 0)
		r = bp_region_populate(region, tables->topics,
				       bp_topics_end(tables) * sizeof(*tables->topics));
	if (r == 0)
		r = bp_region_populate(region, tables->endpoints,
				       bp_endpoints_end(tables) * sizeof(*tables->endpoints));
	if (r == 0)
		r = bp_region_populate(region, tables->envelopes,
				       bp_envelopes_end(tables) * sizeof(*tables->envelopes));
	if (r == 0)
		r = populate_envelope_extension(region);
	if (r < 0)
		return r;
	bp_destinations_foreach(&destination, region) {
		r = bp_region_populate(region, destination.state, sizeof(*destination.state));
		if (r == 0 && bp_is_topic(&destination))
			r = bp_region_populate(region, destination.queue.ring,
					       sizeof(uint64_t) << destination.queue.ring_shift);
		if (r < 0)
			return r;
	}
	return 0;
}

/*
 * The last daemon did not serve this extension if it was of 0.1, or if it had another extension, in
 * which case this one is new and unused. Anything else is damage to its entry or to the directory.
 */
static bool are_void(const struct bp_region *region, const struct bp_message_tables *tables)
{
	return bp_endpoints_end(tables) == 0 ||
	       (bp_daemon_entry_is_sound(region) &&
		!atomic_load(&region->clients[BP_DAEMON_SLOT].extension_id));
}

int bp_messages_adopt(struct bp_region *region)
{
	struct bp_message_tables *tables = bp_message_tables(region);
	const int r = tables ? populate_used(region, tables) : 0;

	if (!tables || r < 0 || bp_extension_is_served(region))
		return r;
	if (are_void(region, tables))
		empty_tables(region, tables);
	else
		bp_region_damage(region, "the last daemon's entry, or the extension's directory");
	return 0;
}
