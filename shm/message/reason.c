#include "shm/message/reason.h"

#include <string.h>

static struct bp_reason_entry *entry_of(const struct bp_region *region, uint64_t request)
{
	struct bp_job_tables *tables = bp_job_tables(region);
	struct bp_reason_entry *entry = tables ? &tables->reasons[request % BP_REASONS] : NULL;

	return entry && bp_region_populate(region, entry, sizeof(*entry)) == 0 ? entry : NULL;
}

static uint64_t checksum(uint64_t request, const char *text)
{
	return bp_hash(text, strnlen(text, BP_REASON_BYTES - 1)) ^ request;
}

void bp_reason_write(const struct bp_region *region, uint64_t request, const char *text)
{
	struct bp_reason_entry *entry = entry_of(region, request);

	if (!entry)
		return;
	bp_text_store(entry->text, text, sizeof(entry->text));
	atomic_store(&entry->checksum, checksum(request, text));
}

void bp_reason_read(const struct bp_region *region, uint64_t request, char text[BP_REASON_BYTES])
{
	const struct bp_reason_entry *entry = entry_of(region, request);
	const uint64_t stored = entry ? atomic_load(&entry->checksum) : 0;

	if (entry)
		bp_text_load(text, entry->text, BP_REASON_BYTES);
	if (!entry || stored != checksum(request, text))
		text[0] = 0;
}
