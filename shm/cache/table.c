#include "shm/cache/table.h"

#include "shm/sync/killpoint.h"

#define ARENA_BIAS 2U

size_t bp_cache_table_bytes(const struct bp_region *region)
{
	return sizeof(struct bp_cache_table) +
	       (size_t)(region->n_arenas + 1) * region->classes.n * sizeof(struct bp_count);
}

/*
 * Processors fetch cache lines in pairs, so entries are padded to 128 bytes against false sharing.
 */
size_t bp_cache_entry_bytes(const struct bp_region *region)
{
	return bp_align_up(sizeof(struct bp_cache_entry) +
				   region->classes.n * sizeof(struct bp_class_counts) +
				   region->n_arenas * sizeof(struct bp_count),
			   128);
}

size_t bp_cache_entries_bytes(const struct bp_region *region)
{
	return sizeof(struct bp_cache_owners) + BP_CACHE_ENTRIES_MAX * bp_cache_entry_bytes(region);
}

union stored_settings {
	struct bp_cache_settings settings;
	uint64_t words[sizeof(struct bp_cache_settings) / 8];
};

struct bp_cache_settings bp_cache_settings_read(const struct bp_region *region)
{
	const struct bp_cache_table *table = bp_cache_table(region);
	union stored_settings stored = { 0 };

	for (size_t i = 0; table && i < BP_ARRAY_SIZE(stored.words); i++)
		stored.words[i] = atomic_load(&table->settings[i]);
	return stored.settings;
}

void bp_cache_settings_write(const struct bp_region *region,
			     const struct bp_cache_settings *settings)
{
	struct bp_cache_table *table = bp_cache_table(region);
	const union stored_settings stored = { .settings = *settings };

	for (size_t i = 0; table && i < BP_ARRAY_SIZE(stored.words); i++)
		atomic_store(&table->settings[i], stored.words[i]);
}

static struct bp_cache_owners *owners_of(const struct bp_region *region)
{
	return region->extension.tables[BP_TABLE_CACHE_ENTRIES];
}

uint32_t bp_cache_entries_end(const struct bp_region *region)
{
	const struct bp_cache_table *table = bp_cache_table(region);
	const uint32_t n = table ? atomic_load(&table->n_entries) : 0;

	return BP_MIN(n, BP_CACHE_ENTRIES_MAX);
}

struct bp_cache_entry *bp_cache_entry_at(const struct bp_region *region, uint32_t number)
{
	return (void *)((uint8_t *)(owners_of(region) + 1) + number * bp_cache_entry_bytes(region));
}

uint32_t bp_cache_entry_token(const struct bp_region *region, uint32_t number)
{
	const uint32_t token = (uint32_t)(atomic_load(&owners_of(region)->words[number]) >> 32);

	return bp_token_is_current(region, token) ? token : 0;
}

uint32_t bp_cache_entry_arena(const struct bp_region *region, uint32_t number)
{
	return (uint32_t)atomic_load(&owners_of(region)->words[number]) - ARENA_BIAS;
}

/*
 * Faults in the memory of entry `number`, the first unused one, and then raises `n_entries` to
 * include it, unless another thread has just done so.
 */
static int add_entry(struct bp_region *region, uint32_t number)
{
	_Atomic uint64_t *owner = &owners_of(region)->words[number];

	int r = bp_region_populate(region, owner, sizeof(*owner));
	if (r == 0)
		r = bp_region_populate(region, bp_cache_entry_at(region, number),
				       bp_cache_entry_bytes(region));
	if (r == 0)
		bp_cas32(&bp_cache_table(region)->n_entries, number, number + 1);
	return r;
}

int bp_cache_entry_acquire(struct bp_region *region, uint32_t arena)
{
	const uint32_t biased = arena + ARENA_BIAS;

	if (!bp_cache_table(region))
		return -EOPNOTSUPP;
	for (uint32_t number = 0; number < BP_CACHE_ENTRIES_MAX; number++) {
		if (number >= bp_cache_entries_end(region) && add_entry(region, number) < 0)
			break;

		_Atomic uint64_t *owner = &owners_of(region)->words[number];
		const uint64_t word = atomic_load(owner);
		const bool available =
			word == 0 || ((uint32_t)word == biased &&
				      !bp_token_is_current(region, (uint32_t)(word >> 32)));

		if (available && bp_cas(owner, word, (uint64_t)region->token << 32 | biased)) {
			BP_KILL_POINT("entry.acquired");
			atomic_store(&bp_cache_entry_at(region, number)->hazard, 0);
			return (int)number;
		}
	}
	return -ENOSPC;
}

void bp_cache_entry_release(struct bp_region *region, uint32_t number)
{
	atomic_fetch_and(&owners_of(region)->words[number], UINT32_MAX);
}
