/*
 * Leak notes: where in its code, and when, a client got a reference. Only clients that have turned
 * on leak tracking write them.
 */
#pragma once

#include "shm/share/walk.h"

struct bp_leak_note {
	uint64_t since_s; /* Unix time */
	/* Untrusted bytes; empty if the table of sites was full. */
	char site[sizeof(((struct bp_site *)0)->text)];
};

/*
 * Finds or adds a call site's text in the region's table of sites. Returns its number; 0 if full.
 */
uint32_t bp_leak_site(struct bp_region *region, const char *text);

/* Notes that this client has just got a reference to the buffer `handle`, in the word `word_id`. */
void bp_leak_write(struct bp_region *region, bp_word_id word_id, uint64_t handle, uint32_t site);

/*
 * Reads the leak note of a held word; false if it has none. It uses pread() on the region's `fd`:
 * the table of notes is sparse, and a read through the mapping would allocate the page.
 */
bool bp_leak_read(const struct bp_region *region, int fd, const struct bp_visited_word *visited,
		  struct bp_leak_note *note);
