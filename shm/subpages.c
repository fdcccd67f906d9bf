#include "shm/subpages.h"

#include "shm/killpoint.h"

/* The subpage behind a link; NULL at the end of a list, and for a link that is damaged. */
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
	struct bp_page *first = follow(locked, bp_once(*head), size_class);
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
	struct bp_page *previous = follow(locked, bp_once(page->previous), size_class);
	struct bp_page *next = follow(locked, bp_once(page->next), size_class);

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

static inline void use(const struct bp_locked *locked, struct bp_page *page, struct bp_place place,
		       unsigned size_class)
{
	*bp_place_bitmap(locked->region, place) |= UINT64_C(1) << (place.slot % 64);
	BP_KILL_POINT("slot.taken");
	if (--page->n_free == 0)
		leave(locked, page, size_class);
}

void bp_subpages_reserve(const struct bp_locked *locked, struct bp_place place, unsigned size_class)
{
	use(locked, bp_place_page(locked->region, place), place, size_class);
}

static uint32_t lowest_free(const struct bp_region *region, struct bp_place place, uint32_t n_slots)
{
	for (place.slot = 0; place.slot < n_slots; place.slot += 64) {
		const uint64_t free_slots = ~*bp_place_bitmap(region, place);

		if (free_slots)
			return place.slot + (uint32_t)__builtin_ctzll(free_slots);
	}
	return n_slots;
}

int bp_subpages_take(const struct bp_locked *locked, unsigned size_class, struct bp_place *place)
{
	const struct bp_region *region = locked->region;
	const uint32_t n_slots = region->classes.table[size_class].n_slots;
	const uint32_t link = bp_once(locked->arena->subpages[size_class]);
	struct bp_page *page = follow(locked, link, size_class);

	if (!page)
		return link ? -EUCLEAN : -ENOMEM;

	struct bp_place taken = bp_subpage_place(region, link);
	const uint32_t last_freed = bp_once(page->last_freed);
	taken.slot = last_freed ? last_freed - 1 : lowest_free(region, taken, n_slots);
	if (taken.slot >= n_slots || page->n_free == 0)
		return bp_locked_damage(locked, "a subpage's bitmap");

	page->last_freed = 0;
	use(locked, page, taken, size_class);
	*place = taken;
	return 0;
}

bool bp_subpages_give(const struct bp_locked *locked, struct bp_place place, unsigned size_class)
{
	struct bp_page *page = bp_place_page(locked->region, place);
	uint64_t *bitmap = bp_place_bitmap(locked->region, place);
	const uint64_t bit = UINT64_C(1) << (place.slot % 64);

	if (!(*bitmap & bit)) {
		bp_locked_damage(locked, "a subpage's bitmap");
		return false;
	}
	*bitmap &= ~bit;
	BP_KILL_POINT("slot.given");
	page->last_freed = (uint16_t)(place.slot + 1);
	if (page->n_free++ == 0)
		join(locked, place, size_class);
	return (page->previous || page->next) && bp_subpages_give_up(locked, place, size_class);
}

bool bp_subpages_give_up(const struct bp_locked *locked, struct bp_place place, unsigned size_class)
{
	const struct bp_page *page = bp_place_page(locked->region, place);

	if (page->n_free != locked->region->classes.table[size_class].n_slots)
		return false;
	leave(locked, page, size_class);
	return true;
}
