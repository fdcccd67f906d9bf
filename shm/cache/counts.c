#include "shm/cache/counts.h"

#include <string.h>

/*
 * The shared counts have a row for each arena, and a last one for buffers in no arena. Columns are
 * size classes, with column 0 for huge buffers.
 */
static struct bp_count *shared_count(const struct bp_region *region, uint32_t row, unsigned column)
{
	return &bp_cache_table(region)->counts[(size_t)row * region->classes.n + column];
}

struct bp_count *bp_counts_of(const struct bp_region *region, uint64_t index)
{
	if (!bp_cache_table(region))
		return NULL;

	const uint32_t arena = bp_chunk_arena(region, (uint32_t)(index >> region->record_shift));
	const unsigned size_class = bp_load_relaxed(&region->records[index].size_class);
	return shared_count(region, BP_MIN(arena, region->n_arenas),
			    size_class < region->classes.n ? size_class : 0);
}

static struct bp_turnover load(const struct bp_count *count)
{
	return (struct bp_turnover){ bp_load_relaxed(&count->n_allocations),
				     bp_load_relaxed(&count->n_releases) };
}

static void add(struct bp_turnover *sum, struct bp_turnover turnover)
{
	sum->n_allocations += turnover.n_allocations;
	sum->n_releases += turnover.n_releases;
}

static void add_shared(const struct bp_region *region, struct bp_turnovers *turnovers)
{
	for (uint32_t row = 0; row <= region->n_arenas; row++) {
		for (unsigned column = 0; column < region->classes.n; column++) {
			const struct bp_turnover turnover = load(shared_count(region, row, column));

			add(&turnovers->classes[column ? column : BP_CLASS_HUGE], turnover);
			if (row < region->n_arenas)
				add(&turnovers->arenas[row], turnover);
		}
	}
}

static void add_entry(const struct bp_region *region, uint32_t number,
		      struct bp_turnovers *turnovers)
{
	struct bp_cache_entry *entry = bp_cache_entry_at(region, number);
	const uint32_t home = bp_cache_entry_arena(region, number);

	for (unsigned size_class = 1; size_class < region->classes.n; size_class++) {
		const struct bp_turnover at_home = load(&entry->classes[size_class].home);

		add(&turnovers->classes[size_class], at_home);
		add(&turnovers->classes[size_class], load(&entry->classes[size_class].foreign));
		if (home < region->n_arenas)
			add(&turnovers->arenas[home], at_home);
	}
	for (uint32_t arena = 0; arena < region->n_arenas; arena++)
		add(&turnovers->arenas[arena], load(&bp_cache_entry_arenas(region, entry)[arena]));
}

void bp_counts_read(const struct bp_region *region, struct bp_turnovers *turnovers)
{
	memset(turnovers, 0, sizeof(*turnovers));
	if (!bp_cache_table(region))
		return;

	add_shared(region, turnovers);
	for (uint32_t number = 0; number < bp_cache_entries_end(region); number++)
		add_entry(region, number, turnovers);
	for (unsigned size_class = 0; size_class < BP_CLASSES; size_class++)
		add(&turnovers->total, turnovers->classes[size_class]);
}
