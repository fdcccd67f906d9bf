#include "tools/inspect/inspect-message.h"

#include "shm/message/envelope.h"
#include "shm/message/job.h"
#include "tools/inspect/snapshot.h"

static void print_client(const struct bp_region *region, unsigned slot)
{
	struct bp_snapshot_client client;

	if (bp_snapshot_identify(region, slot, &client))
		printf("pid %" PRId32 " (%s, user %s)", client.info.pid,
		       BP_TEXT(client.info.command), BP_TEXT(client.user));
	else
		printf("a client that has gone");
}

static void print_destination(const struct bp_destination *destination)
{
	char name[BP_NAME_BYTES];

	bp_text_load(name, destination->queue.entry->name, sizeof(name));
	printf("%s %s", bp_is_topic(destination) ? "topic" : "channel", BP_TEXT(name));
}

static void print_numbered(struct bp_region *region, uint32_t number)
{
	struct bp_destination destination;

	if (bp_destination_init(&destination, region, number))
		print_destination(&destination);
	else
		printf("a removed %s", number < BP_CHANNELS_MAX ? "channel" : "topic");
}

static void print_job(struct bp_region *region, uint64_t word)
{
	struct bp_destination channel;

	print_client(region, bp_word_client_slot(word));
	printf(", as a job");
	if (bp_job_channel(region, word, &channel)) {
		printf(" of ");
		print_destination(&channel);
	}
}

static void print_enclosed(struct bp_region *region, uint64_t word)
{
	const struct bp_envelope *envelope = bp_envelope_at(region, bp_enclosed_envelope(word));
	const uint64_t owner = envelope ? atomic_load(&envelope->owner) : 0;

	if (bp_owner_state(owner) == BP_ENVELOPE_PUBLISHED)
		print_numbered(region, BP_CHANNELS_MAX + bp_owner_topic(owner));
	else if (bp_owner_state(owner) == BP_ENVELOPE_REPLY)
		printf("a reply that its caller has yet to take");
	else
		printf("a message that is being sent or received");
}

bool bp_inspect_print_message_holder(struct bp_region *region, uint64_t word)
{
	const enum bp_word_use use = bp_message_tables(region) ? bp_word_use(word) : BP_USE_NONE;

	if (use == BP_USE_NONE)
		return false;
	printf("holder        ");
	if (use == BP_USE_JOB) {
		print_job(region, word);
	} else if (use == BP_USE_RETURNED) {
		print_numbered(region, bp_returned_channel(word));
		printf(", as a job that has come back");
	} else {
		print_enclosed(region, word);
	}
	putchar('\n');
	return true;
}
