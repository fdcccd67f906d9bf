/* Notes on where and when a client got a reference. Nothing is written when tracking is off. */
#pragma once

#include "shm/share/walk.h"

struct bp_leak_note {
	uint64_t since_s; /* Unix time */
	char site[sizeof(((struct bp_site *)0)->text)]; /* any bytes; empty if the table was full */
};

/* The number of a call site's text, or 0 if the table is full. */
uint32_t bp_leak_site(struct bp_region *region, const char *text);

/* Notes that this holder has just got the word at `ref`, of the buffer `handle`. */
void bp_leak_write(struct bp_region *region, bp_word_id word_id, uint64_t handle, uint32_t site);

/* Whether a held word has a note. It reads through the region's `fd`, and so fills no hole. */
bool bp_leak_read(const struct bp_region *region, int fd, const struct bp_visited_word *visited,
		  struct bp_leak_note *note);
