/*
 * References, with no lock. A buffer's first holder counts its references in the record's word;
 * each further holder has a cell. The buffer is freed by whoever finds the record vacant and no
 * cell left. Whoever adds a cell to a vacant buffer changes the record's word, which makes that
 * finding fail. A process that dies before looking leaves a vacant record, and sweeps look again.
 */
#pragma once

#include "shm/region/buffer.h"

/* What a call did to the caller's holdings. Start it at zero. */
struct bp_effect {
	int64_t bytes; /* the change in capacity held, counted once for each word */
	bp_word_id word_id; /* the word that took a new reference */
};

/* The state word at `ref`, or NULL if there is none. */
_Atomic uint64_t *bp_word_at(const struct bp_region *region, bp_word_id word_id);

/* The index of the record that a word, read from `ref`, belongs to. */
uint64_t bp_word_record(const struct bp_region *region, bp_word_id word_id, uint64_t word);

static inline struct bp_aux_record *bp_word_aux(const struct bp_region *region, bp_word_id word_id)
{
	return &region->aux_records[(word_id & BP_INDEX_MASK) +
				    (word_id & BP_WORD_ID_CELL ? region->n_records : 0)];
}

/* Swaps a word from one state to another, whether or not someone shares the buffer meanwhile. */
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

int bp_ref_retain(struct bp_region *region, uint64_t handle, struct bp_effect *effect);

/*
 * Drops one of the caller's references. If it was the last, the buffer is left cached under the
 * caller with the new handle in `freed`, to be kept or given back; else `freed` is 0.
 */
int bp_ref_release(struct bp_region *region, uint64_t handle, struct bp_effect *effect,
		   uint64_t *freed);

/* The same for callers without a cache. */
int bp_ref_discard(struct bp_region *region, uint64_t handle, struct bp_effect *effect);

/* One reference, alone in a word that the caller's other threads leave alone. */
struct bp_staged {
	bp_word_id word_id;
	_Atomic uint64_t *at;
	uint64_t word;
};

/* Sets one of the caller's references apart, to be moved to a channel or a name. */
int bp_ref_stage(struct bp_region *region, uint64_t handle, struct bp_staged *staged,
		 struct bp_effect *effect);

/* Makes it an ordinary reference again; false if a receiver has taken it. */
bool bp_ref_unstage(const struct bp_region *region, const struct bp_staged *staged);

/*
 * Drops a whole word, whoever's it is, if it still reads `word`; a vacant one is just looked at
 * again. Returns the bytes that this freed.
 */
uint64_t bp_ref_drop(struct bp_region *region, bp_word_id word_id, uint64_t word);
