#include "shm/message/recover.h"

#include "shm/message/depth.h"
#include "shm/message/envelope.h"
#include "shm/message/expire.h"
#include "shm/message/job.h"
#include "shm/message/reply.h"
#include "shm/message/returned.h"
#include "shm/message/topic.h"
#include "shm/share/queue-steps.h"
#include "shm/sync/killpoint.h"

static uint64_t sweep_requeued(struct bp_region *region, const struct bp_staged *queued)
{
	struct bp_channel_view channel;

	if (bp_queue_shows(region, queued->word_id, queued->word))
		return 0;
	if (!bp_channel_view_init(&channel, region, bp_word_channel(queued->word)))
		return bp_ref_drop(region, queued->word_id, queued->word);
	bp_returned_add(&channel, queued, bp_requeued_job_flags(queued->word));
	return 0;
}

uint64_t bp_messages_sweep_word(struct bp_region *region, const struct bp_visited_word *visited,
				bool holder_is_dead)
{
	const struct bp_staged held = { visited->word_id, bp_word_at(region, visited->word_id),
					visited->word };

	if (!held.at || bp_word_is_in_envelope(held.word))
		return 0;
	if (held.word & BP_WORD_QUEUED)
		return holder_is_dead ? sweep_requeued(region, &held) : 0;
	/*
	 * Make a returned job findable again (returned.h). A client that died while returning or
	 * taking it may have left no hint that points to it.
	 */
	if (bp_word_is_returned(held.word))
		return bp_returned_recover(region, held.word_id, held.word);
	if (!holder_is_dead || bp_job_recover(region, &held))
		return 0;
	return bp_ref_drop(region, held.word_id, held.word);
}

bool bp_messages_hold_back_job(struct bp_region *region, uint64_t word)
{
	struct bp_channel_view channel;

	/*
	 * Hold back even a job whose endpoint is gone, as it can be after a downgrade of the
	 * daemon. Otherwise the sweep would release a buffer that the kernel may still write.
	 */
	if (!bp_job_channel(region, word, &channel))
		return true;

	struct bp_endpoint_entry *entry = &channel.base.tables->endpoints[bp_job_endpoint(word)];
	if (atomic_load(&entry->role) != BP_ROLE_WORKER)
		return false;
	if (!bp_endpoint_is_orphan(entry)) {
		atomic_store(&entry->orphan_of, atomic_load(&entry->token));
		BP_KILL_POINT("linger.orphaned");
		bp_destination_wake_all(&channel.base);
	}
	return true;
}

/*
 * Releases a dead client's envelope, and any reference attached to it. The client may already have
 * sent a message with this envelope on a channel. In that case `queued_word` is left set, which
 * keeps the envelope in use until that message is gone.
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

/*
 * Sweeps the dead clients' envelopes among the `n` from number `first` on. If `first` is above 0,
 * these are the reserve's, and it also sweeps those whose owner's slot is free. Such envelopes are
 * left by an earlier daemon without BP_CAP_ENVELOPES, which freed dead clients' slots but could not
 * see the reserve.
 */
static uint64_t sweep_envelopes(struct bp_region *region, const uint64_t *dead, uint32_t first,
				uint32_t n)
{
	struct bp_envelope *envelopes = n > 0 ? bp_envelope_at(region, first) : NULL;
	uint64_t freed_bytes = 0;

	for (uint32_t i = 0; envelopes && i < n; i++) {
		const uint64_t owner = atomic_load(&envelopes[i].owner);
		const unsigned slot = bp_owner_slot(owner);

		if (bp_owner_state(owner) != BP_ENVELOPE_LOOSE &&
		    (bp_bitmap_test(dead, slot) ||
		     (first > 0 && !atomic_load(&region->clients[slot].token))))
			freed_bytes += sweep_envelope(region, &envelopes[i], owner);
	}
	return freed_bytes;
}

uint64_t bp_messages_sweep(struct bp_region *region, const uint64_t *dead,
			   const uint64_t *lingering)
{
	struct bp_message_tables *tables = bp_message_tables(region);
	struct bp_channel_view channel;
	uint64_t freed_bytes = 0;

	if (!tables)
		return 0;
	freed_bytes += sweep_envelopes(region, dead, 0, bp_envelopes_end(tables));
	freed_bytes += sweep_envelopes(region, dead, BP_ENVELOPES_MAX, bp_reserve_end(region));
	bp_envelope_maps_repair(region);
	bp_timers_sweep(region, dead);

	/*
	 * Make the returned jobs findable before closing the dead clients' endpoints. Closing can
	 * cause a hang-up, and workers must not get that while jobs are left.
	 */
	bp_channels_foreach(&channel, region) bp_returned_repair_hints(&channel);
	for (uint32_t i = 0; i < bp_endpoints_end(tables); i++) {
		const struct bp_endpoint_entry *entry = &tables->endpoints[i];
		const uint32_t token = atomic_load(&entry->token);
		const bool stays = bp_bitmap_test(lingering, bp_token_slot(token)) &&
				   bp_endpoint_is_orphan(entry) && bp_endpoint_n_unended(entry) > 0;

		if (token && bp_bitmap_test(dead, bp_token_slot(token)) && !stays)
			bp_member_leave(region, i);
	}
	return freed_bytes;
}
