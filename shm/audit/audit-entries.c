/*
 * Audits the entries of names, channels and topics, mainly for disk blocks that a backing file has
 * lost. A lost block reads as zeros, so its entries look free. The loss can still be detected,
 * because an entry that has ever been used keeps some fields nonzero even when it is free.
 */
#include <inttypes.h>

#include "shm/audit/auditor.h"
#include "shm/message/returned.h"
#include "shm/region/capabilities.h"
#include "shm/share/channel-table.h"
#include "shm/share/names.h"
#include "shm/share/walk.h"

static const char *name_fault(const struct bp_region *region, uint32_t number)
{
	const struct bp_name_entry *entry = &region->names[number];
	const uint32_t hash = atomic_load(&region->name_hashes[number]);
	struct bp_name_info info;

	/*
	 * A name's hash is stored in a separate table, after the entry's version and name have been
	 * written. So if the hash exists but the version or the name is zero, damage has zeroed the
	 * entry.
	 */
	if (hash && (!atomic_load(&entry->version) || !atomic_load(&entry->name[0])))
		return "its entry has been zeroed";

	const int r = bp_names_read(region, number, &info);
	if (r < 0)
		return "points at no named buffer, or at a damaged one";
	if (r > 0 && !bp_walk_reaches(region, bp_handle_index(info.handle)))
		return "its buffer's page or chunk does not know of the buffer";
	return r > 0 && bp_names_hash(info.name) != hash ? "its hash is wrong" : NULL;
}

/*
 * What is wrong with the entry of a channel or topic, or NULL. An entry gets its capacity and name
 * before the table's length is raised to include it, so one that lacks them has been zeroed.
 */
static const char *entry_fault(const struct bp_channel_entry *entry, uint32_t capacity_max)
{
	const uint32_t state = atomic_load(&entry->state), capacity = atomic_load(&entry->capacity);

	if ((state == BP_CHANNEL_UNUSED && capacity == 0) || !atomic_load(&entry->name[0]))
		return "its entry has been zeroed";
	if (state > BP_CHANNEL_REMOVED || capacity == 0 || capacity > capacity_max)
		return "its state or capacity is out of range";
	return NULL;
}

/*
 * Whether the channel has a returned job that a peek or an export would miss. Those find returned
 * jobs with bp_walk(). So this checks that bp_walk() reaches each job in `hints`, the channel's
 * short list of returned jobs.
 */
static bool hides_returned_job(const struct bp_destination *destination)
{
	const struct bp_channel_view channel = bp_as_channel(destination);
	const struct bp_region *region = destination->region;

	for (unsigned i = 0; i < BP_RETURN_HINTS; i++) {
		const uint64_t hint = atomic_load(&destination->state->hints[i]);
		const _Atomic uint64_t *at =
			hint ? bp_word_at(region, hint & BP_WORD_ID_MASK) : NULL;

		if (at && bp_returned_to(&channel, atomic_load(at)) &&
		    !bp_walk_reaches(region, hint & BP_WORD_ID_MASK))
			return true;
	}
	return false;
}

static const char *state_fault(const struct bp_destination *destination)
{
	const struct bp_destination_entry *state = destination->state;

	if (destination->incarnation == 0)
		return "its settings have been zeroed";
	if (atomic_load(&state->temporary) > 1 ||
	    atomic_load(&state->history) > destination->capacity ||
	    atomic_load(&state->max_deliveries) > BP_NOTE_DELIVERIES_MAX)
		return "its settings are out of range";
	if (!bp_is_topic(destination) && hides_returned_job(destination))
		return "the chunk of a returned job does not know of the job";
	return NULL;
}

static void audit_destination(struct bp_auditor *auditor, uint32_t number)
{
	struct bp_region *region = auditor->region;
	const bool is_topic = number >= BP_CHANNELS_MAX;
	const uint32_t entry = number % BP_CHANNELS_MAX;
	const char *fault = is_topic ? entry_fault(&bp_message_tables(region)->topics[entry],
						   BP_TOPIC_SLOTS_MAX)
				     : entry_fault(&region->channels[entry], BP_RING_SLOTS_MAX);
	struct bp_destination destination;

	if (!fault && bp_daemon_has(region, BP_CAP_EXTENSION) &&
	    bp_destination_init(&destination, region, number))
		fault = state_fault(&destination);
	if (fault)
		bp_auditor_fault(auditor, "%s %u: %s", is_topic ? "topic" : "channel", entry,
				 fault);
}

void bp_audit_entries(struct bp_auditor *auditor)
{
	const struct bp_region *region = auditor->region;
	const struct bp_message_tables *tables = bp_message_tables(region);

	for (uint32_t channel = 0; channel < bp_channels_end(region); channel++)
		audit_destination(auditor, channel);
	if (tables && bp_daemon_has(region, BP_CAP_EXTENSION))
		for (uint32_t topic = 0; topic < bp_topics_end(tables); topic++)
			audit_destination(auditor, BP_CHANNELS_MAX + topic);
	for (uint32_t entry = 0; entry < bp_names_end(region); entry++) {
		const char *fault = name_fault(region, entry);

		if (fault)
			bp_auditor_fault(auditor, "name %u (version %" PRIu64 "): %s", entry,
					 atomic_load(&region->names[entry].version), fault);
	}
}
