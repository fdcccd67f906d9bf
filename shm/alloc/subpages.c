#include "shm/alloc/subpages.h"

#include "shm/sync/killpoint.h"

/* The subpage that a link points to; NULL at the end of a list, and for a damaged link. */
static struct bp_page *follow(const struct bp_locked *locked, uint32_t link, unsigned size_class)
{
	if (!link)
		return NULL;

	const struct bp_place place = bp_subpage_place(locked->region, link);
	if (bp_locked_owns(locked, place.chunk)) {
		struct bp_page *page = bp_place_page(locked->region, place);

		if (page->size_class == size_class)
			return page;
	}
	bp_locked_damage(locked, "a subpage list");
	return NULL;
}

static void join(const struct bp_locked *locked, struct bp_place place, unsigned size_class)
{
	uint32_t *head = &locked->arena->subpages[size_class];
	struct bp_page *page = bp_place_page(locked->region, place);
	struct bp_page *first = follow(locked, bp_read_once(*head), size_class);
	const uint32_t link = bp_subpage_link(locked->region, place);

	page->previous = 0;
	page->next = *head;
	if (first)
		first->previous = link;
	BP_KILL_POINT("subpage.joining");
	*head = link;
}

static void leave(const struct bp_locked *locked, const struct bp_page *page, unsigned size_class)
{
	struct bp_page *previous = follow(locked, bp_read_once(page->previous), size_class);
	struct bp_page *next = follow(locked, bp_read_once(page->next), size_class);

	if (previous)
		previous->next = page->next;
	else
		locked->arena->subpages[size_class] = page->next;
	BP_KILL_POINT("subpage.leaving");
	if (next)
		next->previous = page->previous;
}

void bp_subpages_cut(const struct bp_locked *locked, struct bp_place place, unsigned size_class)
{
	const uint16_t n_slots = locked->region->classes.table[size_class].n_slots;
	struct bp_page *page = bp_place_page(locked->region, place);

	for (place.slot = 0; place.slot < n_slots; place.slot += 64)
		*bp_place_bitmap(locked->region, place) = 0;
	page->n_free = n_slots;
	page->last_freed = 0;
	join(locked, place, size_class);
}

static void use(const struct bp_locked *locked, struct bp_place place, unsigned size_class,
		uint64_t bits, uint32_t n)
{
	struct bp_page *page = bp_place_page(locked->region, place);

	*bp_place_bitmap(locked->region, place) |= bits;
	BP_KILL_POINT("slot.taken");
	page->last_freed = 0;
	page->n_free = (uint16_t)(page->n_free - n);
	if (page->n_free == 0)
		leave(locked, page, size_class);
}

void bp_subpages_reserve(const struct bp_locked *locked, struct bp_place place, unsigned size_class)
{
	use(locked, place, size_class, UINT64_C(1) << (place.slot % 64), 1);
}

/* The free slots of the first bitmap word that has any; `place` moves to that word. */
static uint64_t lowest_free(const struct bp_region *region, struct bp_place *place,
			    uint32_t n_slots)
{
	for (place->slot = 0; place->slot < n_slots; place->slot += 64) {
		const uint64_t slots = bp_subpage_word_mask(n_slots, place->slot);
		const uint64_t free_slots = slots & ~*bp_place_bitmap(region, *place);

		if (free_slots)
			return free_slots;
	}
	return 0;
}

uint64_t bp_subpages_take(const struct bp_locked *locked, unsigned size_class, uint32_t n,
			  struct bp_place *place)
{
	const struct bp_region *region = locked->region;
	const uint32_t n_slots = region->classes.table[size_class].n_slots;
	const uint32_t link = bp_read_once(locked->arena->subpages[size_class]);
	const struct bp_page *page = follow(locked, link, size_class);
	uint64_t candidates, left;
	uint32_t n_taken = 0;

	if (!page)
		return 0;
	*place = bp_subpage_place(region, link);

	const uint32_t last_freed = bp_read_once(page->last_freed) - 1U;
	if (last_freed < n_slots) {
		place->slot = last_freed & ~63U;
		candidates = UINT64_C(1) << (last_freed % 64);
	} else {
		candidates = lowest_free(region, place, n_slots);
	}
	for (left = candidates; left && n_taken < n; left &= left - 1)
		n_taken++;

	if (n_taken == 0 || n_taken > page->n_free) {
		bp_locked_damage(locked, "a subpage's bitmap");
		return 0;
	}
	use(locked, *place, size_class, candidates ^ left, n_taken);
	return candidates ^ left;
}

bool bp_subpages_give(const struct bp_locked *locked, struct bp_place place, unsigned size_class,
		      uint32_t n)
{
	struct bp_page *page = bp_place_page(locked->region, place);
	const bool was_listed = page->n_free > 0;

	BP_KILL_POINT("slot.given");
	page->last_freed = (uint16_t)(place.slot + 1);
	page->n_free = (uint16_t)(page->n_free + n);
	if (was_listed)
		return (page->previous || page->next) &&
		       bp_subpages_give_up(locked, place, size_class);

	if (n == locked->region->classes.table[size_class].n_slots &&
	    locked->arena->subpages[size_class])
		return true;
	join(locked, place, size_class);
	return false;
}

bool bp_subpages_give_up(const struct bp_locked *locked, struct bp_place place, unsigned size_class)
{
	const struct bp_page *page = bp_place_page(locked->region, place);

	if (page->n_free != locked->region->classes.table[size_class].n_slots)
		return false;
	leave(locked, page, size_class);
	return true;
}
