/* Notes on where and when a client got a reference. Nothing is written when tracking is off. */
#pragma once

#include "shm/share/walk.h"

struct bp_leak_note {
	uint64_t since_s; /* Unix time */
	/* Untrusted bytes; empty if the table of sites was full. */
	char site[sizeof(((struct bp_site *)0)->text)];
};

/* The number of a call site's text, or 0 if the table is full. */
uint32_t bp_leak_site(struct bp_region *region, const char *text);

/* Notes that this client has just got a reference to the buffer `handle`, in the word `word_id`. */
void bp_leak_write(struct bp_region *region, bp_word_id word_id, uint64_t handle, uint32_t site);

/*
 * Reads the note of a held word; false if it has none. It uses pread() on the region's `fd`, since
 * reading through the mapping would fill a hole.
 */
bool bp_leak_read(const struct bp_region *region, int fd, const struct bp_visited_word *visited,
		  struct bp_leak_note *note);
