/*
 * References to buffers, with no lock.
 *
 * A single count for each buffer would not survive a death: nobody could tell how much of it was
 * the dead client's. So each holder counts its references in a state word of its own (word.h),
 * which bears its slot, and a sweep drops every word that bears a dead slot. The first holder uses
 * the word in the buffer's record. Each further holder has a cell (cells.h), and the record is then
 * marked SHARED. If the first holder leaves before the others, the record's word turns VACANT.
 *
 * The invariant: a shared buffer is live while its record's word is held or vacant, and it is freed
 * only when that word is vacant and it has no cell. No single compare-and-swap can test both, so
 * the two sides each write first and look second, and at least one of them sees the other.
 *
 * To retain:
 *   1. Put a STAGED word into a free cell.
 *   2. Look at the record. If the handle is no longer live, take the cell back: -ESTALE. Else mark
 *      the word SHARED or, if it is vacant, count its value up and clear its stamp.
 *   3. Turn the cell into one HELD reference.
 *
 * To release a word's last reference:
 *   4. Empty the cell, or make the record's word vacant.
 *   5. Read the record's word, and then search for cells. Unless it is vacant with none, stop.
 *   6. Stamp the word with the caller's slot, by compare-and-swap, and do step 5 again.
 *   7. Compare-and-swap the stamped word to CLOSING, in the next generation. Only one caller wins.
 *   8. Reset the search for cells, and make the word CACHED: the buffer is now the caller's to
 * free.
 *
 * A cell that the search of step 5 missed was added later, so its step 2 either changes the word,
 * and step 7 fails, or comes after step 7 and gives -ESTALE. The value alone would do for that, but
 * it has 24 bits, and a process can be stopped before step 7 while the value wraps. The stamp does
 * not come back with it. A client without the extension neither sets nor clears stamps.
 *
 * A death after steps 1 to 3 leaves a cell with the dead client's slot, and the sweep does steps 4
 * to 8 for it. A death after 4 to 6 leaves a vacant word that nobody may look at again, so every
 * sweep repeats step 5 for every vacant word. After 7 or 8 the record's word bears the slot.
 *
 * A reference on its way to a channel or a name is first STAGED: set apart in a word that the
 * holder's other threads leave alone. tests/model/share.pml checks this protocol.
 */
#pragma once

#include "shm/region/buffer.h"

/*
 * What a call changed in the references that the caller holds, for the caller's quota and leak
 * notes. Initialize it to zeros.
 */
struct bp_effect {
	/* The change in the capacity that the caller holds, counted once for each state word. */
	int64_t bytes;
	bp_word_id word_id; /* the word that took a new reference */
};

/* The state word with this id, or NULL if there is none. */
_Atomic uint64_t *bp_word_at(const struct bp_region *region, bp_word_id word_id);

/* The index of the record that a word, read at `word_id`, belongs to. */
uint64_t bp_word_record(const struct bp_region *region, bp_word_id word_id, uint64_t word);

static inline struct bp_aux_record *bp_word_aux(const struct bp_region *region, bp_word_id word_id)
{
	return &region->aux_records[(word_id & BP_INDEX_MASK) +
				    (word_id & BP_WORD_ID_CELL ? region->n_records : 0)];
}

/*
 * A compare-and-swap of a state word from `from` to `to`. It ignores and keeps the word's SHARED
 * flag, which another process may set at any time by retaining the buffer.
 */
static inline bool bp_ref_move(_Atomic uint64_t *word, uint64_t from, uint64_t to)
{
	while (!atomic_compare_exchange_strong(word, &(uint64_t){ from },
					       (to & ~BP_WORD_SHARED) | (from & BP_WORD_SHARED))) {
		const uint64_t now = atomic_load(word);

		if ((now | BP_WORD_SHARED) != (from | BP_WORD_SHARED))
			return false;
		from = now;
	}
	return true;
}

/* 0 if the caller holds a reference, else -ESTALE or -EPERM. */
int bp_ref_check(const struct bp_region *region, uint64_t handle);

bool bp_ref_is_only(const struct bp_region *region, uint64_t handle);

/* Counts everyone's references, or gives -ESTALE. Exact if none changes meanwhile. */
int bp_ref_count_all(const struct bp_region *region, uint64_t handle, uint64_t *count);

int bp_ref_retain(struct bp_region *region, uint64_t handle, struct bp_effect *effect);

/*
 * As bp_ref_retain(), but always in a new cell, with no search for one that the caller already has.
 */
int bp_ref_retain_anew(struct bp_region *region, uint64_t handle, struct bp_effect *effect);

/*
 * Drops one of the caller's references. If it was the last, the buffer is left cached under the
 * caller with the new handle in `freed`, to be kept or given back; else `freed` is 0.
 */
int bp_ref_release(struct bp_region *region, uint64_t handle, struct bp_effect *effect,
		   uint64_t *freed);

/*
 * As bp_ref_release(), for callers without a thread cache: a freed buffer is left PENDING for its
 * arena.
 */
int bp_ref_discard(struct bp_region *region, uint64_t handle, struct bp_effect *effect);

/*
 * A state word with its id, its address and the value last seen. Mostly the word is STAGED: it
 * holds one reference, which the caller's other threads leave alone.
 */
struct bp_staged {
	bp_word_id word_id;
	_Atomic uint64_t *at;
	uint64_t word;
};

/* Sets one of the caller's references apart, to be moved to a channel or a name. */
int bp_ref_stage(struct bp_region *region, uint64_t handle, struct bp_staged *staged,
		 struct bp_effect *effect);

/* Makes a staged reference an ordinary HELD one again; false if a receiver has taken it. */
bool bp_ref_unstage(const struct bp_region *region, const struct bp_staged *staged);

/*
 * Drops all references in a state word, whoever holds them, if it still reads `word`. For a VACANT
 * word, it only frees the buffer if no cell is left. Returns the bytes freed.
 */
uint64_t bp_ref_drop(struct bp_region *region, bp_word_id word_id, uint64_t word);
