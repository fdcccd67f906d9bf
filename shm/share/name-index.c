#include "shm/share/name-index.h"

#include <string.h>

#include "shm/region/capabilities.h"
#include "shm/region/lock.h"
#include "shm/sync/killpoint.h"

static_assert(BP_CHANNELS_MAX <= BP_NAMES_MAX && BP_NAMES_MAX < UINT16_MAX, "links have 16 bits");

size_t bp_name_index_bytes(const struct bp_region *region)
{
	(void)region;
	return BP_INDEXED_TABLES * sizeof(struct bp_name_index);
}

uint32_t bp_names_hash(const char *name)
{
	return (uint32_t)(bp_hash(name, strlen(name)) >> 16) | 1;
}

static struct bp_name_index *index_of(const struct bp_region *region, enum bp_indexed table)
{
	struct bp_name_index *indexes = region->extension.tables[BP_TABLE_NAME_INDEXES];

	return indexes ? &indexes[table] : NULL;
}

/* There are as many chains as a table can have entries. */
static uint32_t n_chains(enum bp_indexed table)
{
	return table == BP_INDEXED_NAMES ? BP_NAMES_MAX : BP_CHANNELS_MAX;
}

static uint32_t table_end(const struct bp_region *region, enum bp_indexed table)
{
	const uint32_t n = atomic_load(table == BP_INDEXED_NAMES ? &region->header->n_names
								 : &region->header->n_channels);

	return BP_MIN(n, n_chains(table));
}

/*
 * The chain for a name's hash. That hash hardly changes with the name's last byte, so it is mixed
 * once more, or similar names would share a chain.
 */
static uint32_t chain_for(enum bp_indexed table, uint32_t hash)
{
	return (uint32_t)((uint64_t)(uint32_t)(hash * 0x9e3779b1U) * n_chains(table) >> 32);
}

static bool is_trusted(const struct bp_region *region, const struct bp_name_index *index)
{
	return atomic_load(&index->built_after) == atomic_load(&index->n_distrusts) + 1 &&
	       bp_clients_all_have(region, BP_CAP_NAME_INDEX);
}

void bp_name_search_start(struct bp_name_search *search, const struct bp_region *region,
			  enum bp_indexed table, uint32_t hash)
{
	const struct bp_name_index *index = index_of(region, table);

	*search = (struct bp_name_search){ .region = region, .index = index };
	if (!index)
		return;
	search->version = atomic_load(&index->version);
	search->end = table_end(region, table);
	search->link = atomic_load(&index->heads[chain_for(table, hash)]);
}

int bp_name_search_next(struct bp_name_search *search)
{
	const uint32_t entry = search->link - 1;

	if (search->link == 0)
		return -ENOENT;
	if (entry >= search->end || search->n_steps++ == search->end) {
		*search = (struct bp_name_search){ 0 };
		return -ENOENT;
	}
	search->link = atomic_load(&search->index->next[entry]);
	return (int)entry;
}

bool bp_name_search_was_complete(const struct bp_name_search *search)
{
	const struct bp_name_index *index = search->index;

	/*
	 * Finding nothing proves that the name is absent only if the index is trusted, and nobody
	 * changed it during the search. Check the version after the trust. Otherwise a rebuild
	 * could run between the two checks, and make an index look trusted that was not when we
	 * searched it.
	 */
	return index && search->version % 2 == 0 && is_trusted(search->region, index) &&
	       atomic_load(&index->version) == search->version;
}

static void link_entry(struct bp_name_index *index, uint32_t entry, uint32_t chain)
{
	atomic_store_explicit(&index->next[entry], bp_load_relaxed(&index->heads[chain]),
			      memory_order_release);
	atomic_store_explicit(&index->heads[chain], (uint16_t)(entry + 1), memory_order_release);
	index->chain_of[entry] = (uint16_t)(chain + 1);
}

/* Takes an entry out of its chain. False if `chain_of` names a chain that does not have it. */
static bool unlink_entry(struct bp_name_index *index, uint32_t entry, uint32_t end)
{
	const uint32_t chain = bp_read_once(index->chain_of[entry]) - 1U;

	if (chain >= BP_NAMES_MAX)
		return chain == UINT32_MAX;

	_Atomic uint16_t *link = &index->heads[chain];
	for (uint32_t n_steps = 0; n_steps < end; n_steps++) {
		const uint32_t linked = bp_load_relaxed(link) - 1U;

		if (linked >= end)
			break;
		if (linked == entry) {
			atomic_store_explicit(link, bp_load_relaxed(&index->next[entry]),
					      memory_order_release);
			return true;
		}
		link = &index->next[linked];
	}
	return false;
}

/* The hash of an entry's name; 0 for a free entry in the table of names. */
static uint32_t hash_of_entry(const struct bp_region *region, enum bp_indexed table, uint32_t entry)
{
	char name[BP_NAME_BYTES] = "";

	if (table == BP_INDEXED_NAMES)
		return bp_load_relaxed(&region->name_hashes[entry]);
	bp_text_load(name, region->channels[entry].name, sizeof(name));
	return bp_names_hash(name);
}

static void rebuild(const struct bp_region *region, enum bp_indexed table)
{
	struct bp_name_index *index = index_of(region, table);
	const uint32_t end = table_end(region, table);

	for (uint32_t i = 0; i < n_chains(table); i++) {
		atomic_store_explicit(&index->heads[i], 0, memory_order_release);
		index->chain_of[i] = 0;
	}
	memset(index->freed, 0, sizeof(index->freed));
	BP_KILL_POINT("index.cleared");

	for (uint32_t entry = 0; entry < end; entry++) {
		const uint32_t hash = hash_of_entry(region, table, entry);

		if (hash)
			link_entry(index, entry, chain_for(table, hash));
		else
			index->freed[entry / 64] |= UINT64_C(1) << (entry % 64);
	}
}

bool bp_name_index_mend_locked(const struct bp_region *region, enum bp_indexed table)
{
	struct bp_name_index *index = index_of(region, table);

	if (!index)
		return false;

	/*
	 * The daemon may be admitting an older client, which will not update the index. An index
	 * that we build now must then not be trusted. The daemon first clears BP_CAP_NAME_INDEX and
	 * then raises `n_distrusts`, so read the two in the opposite order. If we still see the
	 * capability, we have read the old count. The daemon's new count then invalidates our
	 * index, as it should.
	 */
	const uint32_t n_distrusts = atomic_load(&index->n_distrusts);
	const uint32_t version = atomic_load(&index->version);
	if (!bp_clients_all_have(region, BP_CAP_NAME_INDEX))
		return false;
	if (version % 2 == 0 && atomic_load(&index->built_after) == n_distrusts + 1)
		return true;

	atomic_store(&index->version, version | 1);
	rebuild(region, table);
	atomic_store(&index->built_after, n_distrusts + 1);
	atomic_store(&index->version, (version | 1) + 1);
	return true;
}

void bp_name_index_file_locked(const struct bp_region *region, enum bp_indexed table,
			       uint32_t entry, uint32_t hash)
{
	struct bp_name_index *index = index_of(region, table);
	const uint32_t chain = chain_for(table, hash);

	/*
	 * First rebuild the index, if it is untrusted and can be rebuilt. An index that stays
	 * untrusted is still updated. The exception is an odd version, which means that a writer
	 * died and may have left the chains broken.
	 */
	bp_name_index_mend_locked(region, table);
	if (!index || atomic_load(&index->version) % 2 || index->chain_of[entry] == chain + 1)
		return;

	const uint32_t version = atomic_fetch_add(&index->version, 1);
	if (!unlink_entry(index, entry, table_end(region, table)))
		return;
	BP_KILL_POINT("index.unlinked");
	link_entry(index, entry, chain);
	atomic_store_explicit(&index->version, version + 2, memory_order_release);
}

void bp_name_index_note_free_locked(const struct bp_region *region, uint32_t entry)
{
	struct bp_name_index *index = index_of(region, BP_INDEXED_NAMES);

	if (index)
		index->freed[entry / 64] |= UINT64_C(1) << (entry % 64);
}

int bp_name_index_take_free_locked(const struct bp_region *region)
{
	struct bp_name_index *index = index_of(region, BP_INDEXED_NAMES);
	const uint32_t n_words = bp_bits_words(table_end(region, BP_INDEXED_NAMES));

	for (uint32_t i = 0; i < n_words; i++) {
		const uint64_t bits = bp_read_once(index->freed[i]);

		if (bits) {
			index->freed[i] = bits & (bits - 1);
			return (int)(i * 64) + __builtin_ctzll(bits);
		}
	}
	return -ENOENT;
}

void bp_name_indexes_distrust(const struct bp_region *region)
{
	for (enum bp_indexed table = 0; table < BP_INDEXED_TABLES; table++)
		if (index_of(region, table))
			atomic_fetch_add(&index_of(region, table)->n_distrusts, 1);
}

void bp_name_indexes_mend(struct bp_region *region)
{
	if (bp_lock_acquire(region, &region->header->table_lock, BP_WAIT_PROBE) < 0)
		return;

	/* Skip an empty table: its first writer builds the index. */
	for (enum bp_indexed table = 0; table < BP_INDEXED_TABLES; table++)
		if (table_end(region, table) > 0)
			bp_name_index_mend_locked(region, table);
	bp_lock_release(&region->header->table_lock);
}
