#include "client/io/inflight-list.h"

#include "client/core/pool.h"
#include "client/uplink/uplink.h"
#include "shm/share/inflight.h"
#include "shm/sync/killpoint.h"

static _Atomic uint64_t *entry_at(const struct bp_inflight_list *list, uint32_t number)
{
	return &list->blocks[(number - 1) / BP_INFLIGHT_ENTRIES]
			->entries[(number - 1) % BP_INFLIGHT_ENTRIES];
}

static void push(struct bp_inflight_list *list, uint32_t *first, uint32_t number)
{
	list->next[number] = *first;
	*first = number;
}

static uint32_t pop(const struct bp_inflight_list *list, uint32_t *first)
{
	const uint32_t number = *first;

	*first = list->next[number];
	return number;
}

static bool add_block(struct bp_inflight_list *list)
{
	const uint32_t n_entries = list->n_blocks * BP_INFLIGHT_ENTRIES;
	struct bp_inflight_block **blocks =
		reallocarray(list->blocks, list->n_blocks + 1, sizeof(struct bp_inflight_block *));
	if (!blocks)
		return false;
	list->blocks = blocks;

	uint32_t *next =
		reallocarray(list->next, 1 + n_entries + BP_INFLIGHT_ENTRIES, sizeof(*next));
	if (!next)
		return false;
	list->next = next;

	blocks[list->n_blocks] =
		bp_inflight_claim(&list->pool->region, list->n_blocks > 0 ? blocks[0] : NULL);
	if (!blocks[list->n_blocks])
		return false;
	list->n_blocks++;
	for (uint32_t i = BP_INFLIGHT_ENTRIES; i > 0; i--)
		push(list, &list->first_free, n_entries + i);
	return true;
}

int bp_inflight_list_open(struct bp_inflight_list *list, bp_pool *pool)
{
	list->pool = pool;
	if (!pool->link || !add_block(list))
		return -ENOSPC;

	bp_cleanup(bp_closep) int fd = bp_uplink_open_unmarked_lease_locked(pool->link);
	const int r = fd < 0 ? fd
			     : bp_lease_mark_ring(fd, pool->region.token,
						  bp_inflight_ring(list->blocks[0]));
	if (r < 0)
		bp_inflight_list_close(list);
	return r < 0 ? r : bp_steal_fd(&fd);
}

/*
 * Gives the blocks back, the first one last. The first block's number serves as the ring's id, and
 * the other blocks are marked with that id. If the first block were freed first, another ring could
 * claim it, and would then seem to own our remaining blocks.
 */
void bp_inflight_list_close(struct bp_inflight_list *list)
{
	while (list->n_blocks > 0)
		bp_inflight_let_go(list->blocks[--list->n_blocks]);
	list->first_free = 0;
}

void bp_inflight_list_fini(struct bp_inflight_list *list)
{
	free(list->blocks);
	free(list->next);
}

void bp_inflight_list_add_all(struct bp_inflight_list *list, struct bp_inflight_chain *chain)
{
	if (list->n_blocks == 0 || chain->unlisted)
		return;
	atomic_fetch_add(&list->blocks[0]->n_unlisted, 1);
	chain->unlisted = true;
}

void bp_inflight_list_add(struct bp_inflight_list *list, struct bp_inflight_chain *chain,
			  bp_handle handle, bool kernel_writes)
{
	if (list->n_blocks == 0)
		return;

	/*
	 * With no free entry, claim another block of entries. If there is none, declare all of the
	 * connection's buffers in flight instead. A failed claim searches the region's whole table,
	 * so it is never tried again.
	 */
	if (bp_unlikely(!list->first_free) && (list->cannot_grow || !add_block(list))) {
		list->cannot_grow = true;
		bp_inflight_list_add_all(list, chain);
		return;
	}

	const uint32_t number = pop(list, &list->first_free);
	push(list, &chain->first, number);
	atomic_store_explicit(entry_at(list, number),
			      bp_inflight_entry(bp_handle_index(handle),
						kernel_writes ? BP_KERNEL_WRITES : BP_KERNEL_READS),
			      memory_order_release);
	BP_KILL_POINT("linger.listed");
}

void bp_inflight_list_remove(struct bp_inflight_list *list, struct bp_inflight_chain *chain)
{
	while (chain->first) {
		const uint32_t number = pop(list, &chain->first);

		atomic_store_explicit(entry_at(list, number), 0, memory_order_release);
		push(list, &list->first_free, number);
	}
	if (bp_unlikely(chain->unlisted))
		atomic_fetch_sub(&list->blocks[0]->n_unlisted, 1);
	chain->unlisted = false;
}
