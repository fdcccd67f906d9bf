/*
 * Named buffers. A name owns one reference, in a state word that its entry points to. The store of
 * that pointer commits each change. Before a client puts a word into an entry or takes it out, it
 * writes its own slot into the word. If it then dies, the sweep looks at the entry: the word is the
 * name's if the entry points to it, and is released otherwise.
 */
#pragma once

#include "shm/share/name-index.h"
#include "shm/share/ref.h"

int bp_names_put(struct bp_region *region, const char *name, uint64_t handle, bool replace,
		 struct bp_effect *effect);
int bp_names_get(struct bp_region *region, const char *name, uint64_t *handle,
		 struct bp_effect *effect);
int bp_names_remove(struct bp_region *region, const char *name);

/*
 * A name made of this prefix, a handle in 16 hex digits and a slash is tied to that handle's
 * buffer: the daemon removes the name once the buffer has been freed.
 */
#define BP_TIED_PREFIX "bufpool.tied/"

/* Removes the names that are tied to a freed buffer; it leaves them if the lock is busy. */
void bp_names_remove_untied(struct bp_region *region);

/* Whether a NAMED word really belongs to its name: the entry that it names points back to it. */
bool bp_names_show(const struct bp_region *region, bp_word_id word_id, uint64_t word);

struct bp_name_info {
	char name[BP_NAME_BYTES]; /* untrusted: may contain any bytes */
	uint64_t handle;
	uint64_t size;
};

/* Entries from this number on have never been used. */
uint32_t bp_names_end(const struct bp_region *region);

/* Reads a name's entry without a lock. Returns 1 if it is in use, 0 if not, or -EUCLEAN. */
int bp_names_read(const struct bp_region *region, uint32_t entry, struct bp_name_info *info);
