/* Audits the extension's tables of thread caches, and its indexes of names. */
#include "shm/audit/auditor.h"
#include "shm/cache/table.h"
#include "shm/share/channel-table.h"
#include "shm/share/name-index.h"
#include "shm/share/names.h"

static void audit_takers(struct bp_auditor *auditor, const struct bp_cache_table *table)
{
	for (unsigned slot = 0; slot < BP_CLIENT_SLOTS; slot++) {
		const uint64_t mark = atomic_load(&table->takers[slot]);

		/*
		 * `mark` has a client's token in its high half, and the number of that client's
		 * reclaiming threads in its low half. The token must belong to this slot. The
		 * number must be below 2^22, since no process can have that many threads.
		 */
		if (mark && (bp_token_slot((uint32_t)(mark >> 32)) != slot || (uint32_t)mark >> 22))
			bp_auditor_fault(auditor, "client %u: its mark as a taker is impossible",
					 slot);
	}
}

static void audit_entry(struct bp_auditor *auditor, uint32_t number)
{
	const struct bp_region *region = auditor->region;
	const uint32_t arena = bp_cache_entry_arena(region, number);
	const uint64_t hazard = atomic_load(&bp_cache_entry_at(region, number)->hazard);

	if (bp_cache_entry_token(region, number) && arena != BP_NO_ARENA &&
	    arena >= region->n_arenas)
		bp_auditor_fault(auditor, "cache entry %u: its arena does not exist", number);
	if (bp_handle_index(hazard) >= region->n_records)
		bp_auditor_fault(auditor, "cache entry %u: its hazard is no handle", number);
}

void bp_audit_caches(struct bp_auditor *auditor)
{
	const struct bp_cache_table *table = bp_cache_table(auditor->region);

	if (!table)
		return;
	if (atomic_load(&table->n_entries) > BP_CACHE_ENTRIES_MAX) {
		bp_auditor_fault(auditor, "caches: the table's length is out of range");
		return;
	}
	audit_takers(auditor, table);
	for (uint32_t number = 0; number < bp_cache_entries_end(auditor->region); number++)
		audit_entry(auditor, number);
}

/* Whether looking up `name` in the index would miss `entry`, although the entry exists. */
static bool is_hidden(const struct bp_region *region, enum bp_indexed table, uint32_t entry,
		      const char *name, uint32_t *version)
{
	struct bp_name_search search;
	int proposed;

	bp_name_search_start(&search, region, table, bp_names_hash(name));
	do
		proposed = bp_name_search_next(&search);
	while (proposed >= 0 && (uint32_t)proposed != entry);
	*version = search.version;
	return proposed < 0 && bp_name_search_was_complete(&search);
}

void bp_audit_name_indexes(struct bp_auditor *auditor)
{
	const struct bp_region *region = auditor->region;
	struct bp_channel_info channel;
	struct bp_name_info name;
	uint32_t version;

	for (uint32_t entry = 0; entry < bp_names_end(region); entry++)
		if (bp_names_read(region, entry, &name) > 0 &&
		    is_hidden(region, BP_INDEXED_NAMES, entry, name.name, &version))
			bp_auditor_fault(auditor, "name %u: missing from the index (version %u)",
					 entry, version);
	for (uint32_t entry = 0; entry < bp_channels_end(region); entry++)
		if (bp_channels_read(region, entry, &channel) &&
		    is_hidden(region, BP_INDEXED_CHANNELS, entry, channel.name, &version))
			bp_auditor_fault(auditor, "channel %u: missing from the index (version %u)",
					 entry, version);
}
