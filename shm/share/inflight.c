#include "shm/share/inflight.h"

#include "shm/cache/table.h"
#include "shm/sync/killpoint.h"

struct bp_inflight_table *bp_inflight_table(const struct bp_region *region, uint32_t *n_blocks)
{
	struct bp_inflight_table *table = region->extension.tables[BP_TABLE_INFLIGHT];

	*n_blocks = 0;
	if (!table || bp_region_populate(region, table, sizeof(table->n_blocks)) < 0)
		return NULL;

	const uint32_t n = atomic_load(&table->n_blocks);
	*n_blocks = BP_MIN(n, BP_INFLIGHT_BLOCKS);
	return table;
}

static bool try_claim(const struct bp_region *region, struct bp_inflight_block *block,
		      uint32_t ring)
{
	const uint64_t owner = atomic_load(&block->owner);

	if (bp_token_is_current(region, (uint32_t)(owner >> 32)) ||
	    !bp_cas(&block->owner, owner, (uint64_t)region->token << 32 | ring))
		return false;

	/*
	 * Clear what the block's last owner listed. If we die first, those entries count as ours,
	 * which at worst delays the sweep of some buffers.
	 */
	BP_KILL_POINT("linger.claimed");
	for (unsigned i = 0; i < BP_INFLIGHT_ENTRIES; i++)
		bp_store_relaxed(&block->entries[i], 0);
	atomic_store(&block->n_unlisted, 0);
	return true;
}

struct bp_inflight_block *bp_inflight_claim(const struct bp_region *region,
					    const struct bp_inflight_block *first)
{
	uint32_t n_blocks;
	struct bp_inflight_table *table = bp_inflight_table(region, &n_blocks);

	for (uint32_t i = 0; table && i < BP_INFLIGHT_BLOCKS; i++) {
		struct bp_inflight_block *block = &table->blocks[i];

		if (i >= n_blocks) {
			if (bp_region_populate(region, block, sizeof(*block)) < 0)
				return NULL;
			bp_cas32(&table->n_blocks, i, i + 1);
		}
		if (try_claim(region, block, first ? bp_inflight_ring(first) : i))
			return block;
	}
	return NULL;
}

static void add_block(struct bp_inflight *inflight, const struct bp_inflight_block *block)
{
	uint64_t *entries = reallocarray(
		inflight->entries, inflight->n_entries + BP_INFLIGHT_ENTRIES, sizeof(*entries));

	inflight->unlisted |= !entries || atomic_load(&block->n_unlisted);
	if (!entries)
		return;
	inflight->entries = entries;
	for (unsigned i = 0; i < BP_INFLIGHT_ENTRIES; i++) {
		const uint64_t entry = atomic_load(&block->entries[i]);

		if (entry)
			entries[inflight->n_entries++] = entry;
	}
}

struct bp_inflight bp_inflight_read(const struct bp_region *region, int lease_fd, uint32_t token)
{
	struct bp_inflight inflight = { 0 };
	uint32_t n_blocks;
	const struct bp_inflight_table *table = bp_inflight_table(region, &n_blocks);

	for (uint32_t i = 0; i < n_blocks; i++) {
		const struct bp_inflight_block *block = &table->blocks[i];

		if (atomic_load(&block->owner) >> 32 != token ||
		    !bp_lease_ring_exists(lease_fd, token, bp_inflight_ring(block)))
			continue;
		inflight.n_rings += bp_inflight_ring(block) == i;
		add_block(&inflight, block);
	}

	/*
	 * The caller has seen the lease linger, so the kernel still has at least one of the
	 * client's rings. If we found no ring's list, we cannot tell which buffers are in use.
	 * Assume that all of them are.
	 */
	inflight.unlisted |= inflight.n_rings == 0;
	if (inflight.n_entries > 0)
		qsort(inflight.entries, inflight.n_entries, sizeof(uint64_t), bp_compare_u64);
	return inflight;
}

void bp_inflight_fini(struct bp_inflight *inflight)
{
	free(inflight->entries);
	*inflight = (struct bp_inflight){ 0 };
}

static bool has_entry(const struct bp_inflight *inflight, uint64_t entry)
{
	return inflight->n_entries > 0 && bsearch(&entry, inflight->entries, inflight->n_entries,
						  sizeof(entry), bp_compare_u64);
}

enum bp_kernel_access bp_inflight_access(const struct bp_inflight *inflight, uint64_t index)
{
	if (inflight->unlisted || has_entry(inflight, bp_inflight_entry(index, BP_KERNEL_WRITES)))
		return BP_KERNEL_WRITES;
	return has_entry(inflight, bp_inflight_entry(index, BP_KERNEL_READS)) ? BP_KERNEL_READS
									      : BP_KERNEL_NONE;
}
