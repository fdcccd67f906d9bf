/*
 * The doubly linked lists that an arena keeps its chunks in. A link is a chunk's number plus 1, or
 * 0 for none. Any client can overwrite a link, so each is checked before it is followed.
 */
#pragma once

#include "shm/alloc/locked.h"
#include "shm/sync/killpoint.h"

/* The chunk that a link points to; NULL at the end of a list, and for a damaged link. */
static inline struct bp_chunk *bp_chunklist_follow(const struct bp_locked *locked, uint32_t link)
{
	if (link && !bp_locked_owns(locked, link - 1)) {
		bp_locked_damage(locked, "a chunk list");
		return NULL;
	}
	return link ? &locked->region->chunks[link - 1] : NULL;
}

static inline void bp_chunklist_join(const struct bp_locked *locked, enum bp_sorting sorting,
				     uint32_t *head, uint32_t chunk)
{
	struct bp_chunk *first = bp_chunklist_follow(locked, bp_read_once(*head));

	locked->region->chunks[chunk].links[sorting] = (struct bp_links){ 0, *head };
	if (first)
		first->links[sorting].previous = chunk + 1;
	BP_KILL_POINT("list.joining");
	*head = chunk + 1;
}

static inline void bp_chunklist_leave(const struct bp_locked *locked, enum bp_sorting sorting,
				      uint32_t *head, uint32_t chunk)
{
	const struct bp_links *links = &locked->region->chunks[chunk].links[sorting];
	struct bp_chunk *previous = bp_chunklist_follow(locked, bp_read_once(links->previous));
	struct bp_chunk *next = bp_chunklist_follow(locked, bp_read_once(links->next));

	if (previous)
		previous->links[sorting].next = links->next;
	else
		*head = links->next;
	BP_KILL_POINT("list.leaving");
	if (next)
		next->links[sorting].previous = links->previous;
}
