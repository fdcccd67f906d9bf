#include <inttypes.h>

#include "shm/audit/auditor.h"
#include "shm/message/envelope.h"
#include "shm/message/job.h"
#include "shm/message/reply.h"
#include "shm/message/returned.h"
#include "shm/message/topic.h"
#include "shm/region/capabilities.h"
#include "shm/share/queue-steps.h"
#include "shm/share/walk.h"

static const char *returned_fault(const struct bp_auditor *auditor, uint64_t word)
{
	struct bp_region *region = auditor->region;
	struct bp_channel_view channel;

	if (!bp_channel_view_init(&channel, region, bp_returned_channel(word)) ||
	    !bp_returned_to(&channel, word))
		return "was returned to no channel";
	return auditor->tolerant || word & BP_RETURNED_DELAYED ||
			       bp_returned_may_exist(channel.queue.entry)
		       ? NULL
		       : "is returned, but cannot be found";
}

/*
 * Whether a message has lost its header: its note (in the auxiliary record) points to an envelope
 * that does not exist or has never been used. The envelope's contents cannot be checked too. A
 * queued message may still have an earlier message's note, and that envelope may have been reused.
 */
static bool has_lost_header(const struct bp_region *region, const struct bp_visited_word *visited)
{
	const enum bp_word_use use = bp_word_use(visited->word);
	const bool noted =
		use == BP_USE_JOB || use == BP_USE_RETURNED
			? visited->word & BP_JOB_NOTED
			: visited->word & BP_WORD_QUEUED && visited->word & BP_WORD_RANGED;
	const uint32_t number =
		noted ? bp_note_read(region, visited->word_id).envelope : BP_NO_ENVELOPE;

	if (number == BP_NO_ENVELOPE)
		return false;

	const struct bp_envelope *envelope = bp_envelope_at(region, number);
	return !envelope || !atomic_load(&envelope->n_claims);
}

static const char *word_fault(const struct bp_auditor *auditor,
			      const struct bp_visited_word *visited)
{
	struct bp_region *region = auditor->region;
	const struct bp_envelope *envelope;
	struct bp_channel_view channel;

	if (has_lost_header(region, visited))
		return "has lost its header";
	switch (bp_word_use(visited->word)) {
	case BP_USE_JOB:
		return bp_job_channel(region, visited->word, &channel) ? NULL
								       : "is a job of no endpoint";
	case BP_USE_RETURNED:
		return returned_fault(auditor, visited->word);
	case BP_USE_IN_ENVELOPE:
		if (bp_word_is_part(visited->word))
			return NULL; /* audit-jobs.c checks it */
		envelope = bp_envelope_at(region, bp_word_envelope(visited->word));
		return envelope && atomic_load(&envelope->word_id) == visited->word_id &&
				       bp_owner_state(atomic_load(&envelope->owner)) !=
					       BP_ENVELOPE_LOOSE
			       ? NULL
			       : "has lost its envelope";
	default:
		return NULL;
	}
}

static void audit_word(void *context, const struct bp_visited_word *visited)
{
	struct bp_auditor *auditor = context;
	const char *fault = word_fault(auditor, visited);

	/*
	 * Put the record's word, which has the buffer's generation, into the fault's text. The
	 * audit reports a fault only if every pass gives the same text. A cell's word has no
	 * generation, so without this, brief states of two different buffers could look like one
	 * lasting fault.
	 */
	if (fault && bp_record_exists(auditor->region, visited->index))
		bp_auditor_fault(auditor,
				 "word %" PRIx64 " (record %016" PRIx64 "): %016" PRIx64 " %s",
				 visited->word_id,
				 atomic_load(&auditor->region->records[visited->index].word),
				 visited->word, fault);
}

static const char *envelope_fault(struct bp_region *region, const struct bp_envelope *envelope,
				  uint64_t owner)
{
	const enum bp_envelope_state state = bp_owner_state(owner);
	struct bp_staged attached;

	if (state > BP_ENVELOPE_REPLY || atomic_load(&envelope->header_size) > BP_HEADER_BYTES)
		return "its state or its header's size is out of range";
	if (state != BP_ENVELOPE_REQUEST && atomic_load(&envelope->reply))
		return "it waits for a reply, but is no request";
	if (state == BP_ENVELOPE_LOOSE)
		return NULL;
	if ((state == BP_ENVELOPE_PUBLISHED && bp_topic_shows(region, envelope, owner)) ||
	    (state == BP_ENVELOPE_REPLY && bp_request_shows(region, envelope, owner)))
		return bp_envelope_find_word(region, envelope, &attached)
			       ? NULL
			       : "it has lost its buffer";
	return atomic_load(&region->clients[bp_owner_slot(owner)].token) ? NULL
									 : "its client is gone";
}

static const char *endpoint_fault(struct bp_region *region, const struct bp_endpoint_entry *entry,
				  uint32_t token)
{
	const uint32_t role = atomic_load(&entry->role), number = atomic_load(&entry->destination);

	if (token != BP_TOKEN_AWAY &&
	    atomic_load(&region->clients[bp_token_slot(token)].token) != token)
		return "its client is gone";
	if (role < BP_ROLE_SENDER || role > BP_ROLE_SUBSCRIBER || number >= BP_DESTINATIONS_MAX ||
	    (role >= BP_ROLE_PUBLISHER) != (number >= BP_CHANNELS_MAX))
		return "its role does not fit its channel or topic";
	return NULL;
}

static const char *member_fault(const struct bp_auditor *auditor,
				const struct bp_destination *destination, enum bp_side side,
				const struct bp_endpoint_entry *entry)
{
	if (!atomic_load(&entry->token) ||
	    atomic_load(&entry->destination) != destination->number ||
	    bp_role_side(atomic_load(&entry->role)) != side)
		return "is not open there";
	if (atomic_load(&entry->role) != BP_ROLE_SUBSCRIBER || !bp_is_topic(destination))
		return NULL;

	const uint64_t head = atomic_load(&destination->entry->head);
	const uint64_t cursor = atomic_load(&entry->cursor);
	const struct bp_topic_view topic = bp_as_topic(destination);
	if (cursor > bp_topic_tail(&topic))
		return "has read past the tail";
	if (!auditor->tolerant && !atomic_load(&entry->backlog) &&
	    !atomic_load(&entry->is_durable) && !bp_destination_is_removed(destination) &&
	    head > BP_MAX(cursor, atomic_load(&entry->joined)))
		return "is lossless, and has lost a message";
	return NULL;
}

/*
 * Whether a topic's ring, from head to tail, has only released (truncated) messages and then only
 * live ones. Released ones are allowed at the front because a process may have died after it
 * released them and before it advanced the head.
 */
static bool ring_is_sound(const struct bp_topic_view *topic, uint64_t head, uint64_t tail)
{
	uint64_t position = head;

	if (tail - head > topic->base.capacity)
		return false;
	while (position < tail && !bp_topic_envelope(topic, position) &&
	       bp_topic_has_reached(topic, position) &&
	       !bp_topic_has_reached(topic, position + topic->n_slots))
		position++;
	while (position < tail && bp_topic_envelope(topic, position))
		position++;
	return position == tail;
}

static void audit_destination(struct bp_auditor *auditor, const struct bp_destination *destination)
{
	const char *kind = bp_is_topic(destination) ? "topic" : "channel";

	for (unsigned side = 0; side < 2; side++) {
		bp_members_foreach(i, destination, side) {
			const struct bp_endpoint_entry *entry = &destination->tables->endpoints[i];
			const char *fault = member_fault(auditor, destination, side, entry);

			if (fault)
				bp_auditor_fault(auditor,
						 "%s %u: endpoint %u (id %" PRIu64 ", at %" PRIu64
						 ") %s",
						 kind, destination->number % BP_CHANNELS_MAX, i,
						 atomic_load(&entry->id),
						 atomic_load(&entry->cursor), fault);
		}
	}
	if (!bp_is_topic(destination))
		return;

	const uint64_t head = atomic_load(&destination->entry->head);
	const struct bp_topic_view topic = bp_as_topic(destination);
	const uint64_t tail = bp_topic_tail(&topic);
	if (!ring_is_sound(&topic, head, tail))
		bp_auditor_fault(auditor,
				 "topic %u: its ring disagrees with head %" PRIu64
				 " and tail %" PRIu64,
				 destination->number % BP_CHANNELS_MAX, head, tail);
}

static void audit_envelopes(struct bp_auditor *auditor, uint32_t first)
{
	struct bp_region *region = auditor->region;
	const struct bp_envelope *envelope;

	for (uint32_t i = first;
	     i - first < BP_ENVELOPES_MAX && (envelope = bp_envelope_at(region, i)); i++) {
		const char *fault = envelope_fault(region, envelope, atomic_load(&envelope->owner));

		if (fault)
			bp_auditor_fault(auditor, "envelope %u (use %" PRIu64 "): %s", i,
					 atomic_load(&envelope->n_claims), fault);
	}
}

static void audit_entries(struct bp_auditor *auditor, const struct bp_message_tables *tables)
{
	struct bp_region *region = auditor->region;

	audit_envelopes(auditor, 0);
	audit_envelopes(auditor, BP_ENVELOPES_MAX);
	for (uint32_t i = 0; i < bp_endpoints_end(tables); i++) {
		const struct bp_endpoint_entry *entry = &tables->endpoints[i];
		const uint32_t token = atomic_load(&entry->token);
		const char *fault = token ? endpoint_fault(region, entry, token) : NULL;

		if (fault)
			bp_auditor_fault(auditor, "endpoint %u (id %" PRIu64 "): %s", i,
					 atomic_load(&entry->id), fault);
	}
}

void bp_audit_messages(struct bp_auditor *auditor)
{
	const struct bp_message_tables *tables = bp_message_tables(auditor->region);
	struct bp_destination destination;

	if (!tables || !bp_daemon_has(auditor->region, BP_CAP_EXTENSION))
		return;
	bp_walk(auditor->region, audit_word, auditor);
	audit_entries(auditor, tables);
	bp_destinations_foreach(&destination, auditor->region)
		audit_destination(auditor, &destination);
}
