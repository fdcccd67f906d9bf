/*
 * The bit layouts of handles and of state words.
 *
 * A handle:      generation:24 | kind:4 | record index:36
 * A state word:  tag:24 | ranged:1 | shared:1 | queued:1 | client slot:11 | payload:26
 *
 * Each buffer has one state word in its record, and that word's tag is the buffer's generation.
 * Each further holder of a shared buffer has a state word in a cell, and that word's tag identifies
 * the record. A client takes over a word with one compare-and-swap, which also writes the client's
 * slot into the word. So every word that a dead client leaves behind has that client's slot.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define BP_INDEX_BITS 36
#define BP_INDEX_MASK ((UINT64_C(1) << BP_INDEX_BITS) - 1)
#define BP_TAG_SHIFT 40
#define BP_TAG_ONE (UINT64_C(1) << BP_TAG_SHIFT)
#define BP_TAG_MASK (~(BP_TAG_ONE - 1))
#define BP_GENERATION_MASK 0xffffffU

/*
 * The `kind` field in the handle of a buffer that lies in a subpage. For a buffer that is a whole
 * run, the field is the run's depth in the chunk's buddy tree, from 0 to 14.
 */
#define BP_KIND_SUBPAGE 15U

static inline uint64_t bp_handle_index(uint64_t handle)
{
	return handle & BP_INDEX_MASK;
}

static inline unsigned bp_handle_kind(uint64_t handle)
{
	return (unsigned)(handle >> BP_INDEX_BITS) & 15U;
}

/* The generation comes from `tagged`, which is a handle or a record's state word. */
static inline uint64_t bp_handle_make(uint64_t tagged, unsigned kind, uint64_t index)
{
	return (tagged & BP_TAG_MASK) | (uint64_t)kind << BP_INDEX_BITS | index;
}

/*
 * Adds 1 to the generation of a handle or a state word. Generation 0 is skipped, so that no handle
 * is 0, and so that a word of 0 means an unused record.
 */
static inline uint64_t bp_next_generation(uint64_t tagged)
{
	uint64_t next;

	if (__builtin_expect(__builtin_add_overflow(tagged, BP_TAG_ONE, &next), 0))
		next += BP_TAG_ONE;
	return next;
}

#define BP_WORD_RANGED \
	(UINT64_C(1) << 39) /* the message has a range, in the word's auxiliary record */
/* Set only in a record's word: the buffer may have further holders, in cells. */
#define BP_WORD_SHARED (UINT64_C(1) << 38)
#define BP_WORD_QUEUED (UINT64_C(1) << 37) /* the payload is channel:10 | ticket:16 */
#define BP_CLIENT_SLOT_SHIFT 26
#define BP_CLIENT_SLOTS 2048U
#define BP_DAEMON_SLOT 1U

/* Unless the word is queued, its payload is form:2 | value:24. */
#define BP_VALUE_MASK UINT64_C(0xffffff)
#define BP_FORM_MASK (UINT64_C(3) << 24)
#define BP_FORM_STAGED (UINT64_C(1) << 24)
#define BP_FORM_NAMED (UINT64_C(2) << 24)
#define BP_FORM_ENDING (UINT64_C(3) << 24)

#define BP_COUNT_MAX 0xfffffU
#define BP_TICKET_BITS 16
#define BP_TICKET_MASK 0xffffU

/* From BP_STATE_HELD on, a record's word means that the buffer is live. */
enum bp_state {
	BP_STATE_FREE, /* free in its arena; entered and left only under the arena's lock */
	BP_STATE_PENDING, /* released without the arena's lock; the lock's next holder frees it */
	BP_STATE_CACHED, /* in one of the client's thread caches; anyone may reclaim it */
	BP_STATE_CLOSING, /* not live, and not to be taken; its meanings are listed below */
	BP_STATE_HELD, /* the value counts the holder's references */
	BP_STATE_STAGED, /* one reference that is set apart; its meanings are listed below */
	/*
	 * If a ring slot points to the word, the channel owns it. Otherwise the sender still does.
	 */
	BP_STATE_QUEUED,
	/*
	 * The value is an entry's number in the table of names. If that entry points to the word,
	 * the name owns the reference. Otherwise the client still does.
	 */
	BP_STATE_NAMED,
	/* The record's holder has left a shared buffer, and cells may still hold it; see ref.h. */
	BP_STATE_VACANT,
};

static inline unsigned bp_word_client_slot(uint64_t word)
{
	return (unsigned)(word >> BP_CLIENT_SLOT_SHIFT) & (BP_CLIENT_SLOTS - 1);
}

static inline uint32_t bp_word_value(uint64_t word)
{
	return (uint32_t)(word & BP_VALUE_MASK);
}

static inline unsigned bp_word_channel(uint64_t word)
{
	return (unsigned)(word >> BP_TICKET_BITS) & 1023U;
}

static inline enum bp_state bp_word_state(uint64_t word)
{
	if (word & BP_WORD_QUEUED)
		return BP_STATE_QUEUED;

	switch (word & BP_FORM_MASK) {
	case BP_FORM_STAGED:
		return BP_STATE_STAGED;
	case BP_FORM_NAMED:
		return BP_STATE_NAMED;
	case BP_FORM_ENDING:
		if (word & BP_WORD_SHARED)
			return BP_STATE_VACANT;
		return bp_word_client_slot(word) ? BP_STATE_CLOSING : BP_STATE_PENDING;
	default:
		if (bp_word_value(word))
			return BP_STATE_HELD;
		return bp_word_client_slot(word) ? BP_STATE_CACHED : BP_STATE_FREE;
	}
}

static inline bool bp_word_is_free(uint64_t word)
{
	return (word & ~BP_TAG_MASK) == 0;
}

static inline bool bp_word_is_live(uint64_t word)
{
	return bp_word_state(word) >= BP_STATE_HELD;
}

/* A client's slot, shifted to where a state word has it. */
static inline uint64_t bp_slot_bits(unsigned client_slot)
{
	return (uint64_t)client_slot << BP_CLIENT_SLOT_SHIFT;
}

/*
 * Builds a state word. Only the tag, the top 24 bits, is taken from `tagged`, which is a handle or
 * another word. Any flags must be in `payload`.
 */
static inline uint64_t bp_word_make(uint64_t tagged, uint64_t slot_bits, uint64_t payload)
{
	return (tagged & BP_TAG_MASK) | slot_bits | payload;
}

/* The PENDING word for a released buffer. Its generation is the one in `tagged`, plus 1. */
static inline uint64_t bp_word_pending(uint64_t tagged)
{
	return bp_word_make(bp_next_generation(tagged), 0, BP_FORM_ENDING);
}

/* The VACANT word of a shared buffer whose record holds no reference any more. */
static inline uint64_t bp_word_vacant(uint64_t tagged)
{
	return bp_word_make(tagged, 0, BP_WORD_SHARED | BP_FORM_ENDING);
}

/*
 * The meanings of CLOSING. In all of them the buffer is not live, and nobody else may take it.
 *
 *   tidying    the last holder of a shared buffer is resetting its record    shm/share/ref.h
 *   deferred   a cached buffer that its thread may be about to claim         shm/cache/hazard.h
 *   reusing    a client is making a released huge buffer its own             shm/alloc/huge.h
 *   withdrawn  the daemon is giving a released huge buffer back              shm/manage/keep.c
 *   hole       a free run whose pages have gone back to the kernel           shm/alloc/holes.h
 *
 * Only a hole can be recognized from the word alone. A deferred word can be recognized because a
 * cache entry names its buffer. Nobody but the writer needs to tell the other three apart: if the
 * writer dies, the sweep releases them all in the same way.
 */

/*
 * The CLOSING word with which the last holder of a shared buffer keeps others away while it resets
 * the record. `cached` is the CACHED word that it will store afterwards.
 */
static inline uint64_t bp_word_tidying(uint64_t cached)
{
	return cached | BP_FORM_ENDING;
}

static inline uint64_t bp_word_deferred(uint64_t cached)
{
	return cached | BP_FORM_ENDING;
}

/*
 * Whether the daemon has deferred the claim of this cached buffer (shm/cache/hazard.h). A deferred
 * word looks like any other CLOSING word. So the caller must first check that a cache entry's
 * `deferred` field names this buffer, with the same generation.
 */
static inline bool bp_word_is_deferred(uint64_t word)
{
	return bp_word_state(word) == BP_STATE_CLOSING;
}

static inline uint64_t bp_word_undeferred(uint64_t deferred)
{
	return deferred & ~BP_FORM_MASK;
}

static inline uint64_t bp_word_reusing(uint64_t pending, uint64_t slot_bits)
{
	return bp_word_make(pending, slot_bits, BP_FORM_ENDING);
}

static inline uint64_t bp_word_withdrawn(uint64_t pending)
{
	return bp_word_make(pending, bp_slot_bits(BP_DAEMON_SLOT), BP_FORM_ENDING);
}

/*
 * The word in the record of a hole. It is the only CLOSING word whose value is not 0.
 *
 * Processes without the extension do not know about holes, but this word is safe with them. Such a
 * client sees a run in use, which it can neither retain nor reclaim. Such a daemon sweeps the word,
 * and so returns the run to its arena as free pages.
 */
static inline uint64_t bp_word_hole(uint64_t tagged)
{
	return bp_word_make(tagged, bp_slot_bits(BP_DAEMON_SLOT), BP_FORM_ENDING | 1);
}

static inline bool bp_word_is_hole(uint64_t word)
{
	return (word & ~BP_TAG_MASK) == bp_word_hole(0);
}

/*
 * The meanings of STAGED. In all of them the word is one reference, which no call by handle can
 * use. The value is use:2 | detail:18, and shm/message/tables.h lays out the detail.
 *
 *   moving    a single thread of the holder is sending, naming or receiving it; or, with a
 *             detail, it keeps the bytes of an overdue job valid (shm/message/timer.h)
 *   job       a worker has it in hand
 *   returned  it is a job that waits for its next delivery
 *   attached  an envelope owns it, for a topic or a reply; or, with BP_WORD_PART, an entry in the
 *             table of parts does (shm/share/parts.h)
 */
enum bp_word_use {
	BP_USE_NONE, /* moving, or not STAGED at all */
	BP_USE_JOB,
	BP_USE_RETURNED,
	BP_USE_IN_ENVELOPE
};

#define BP_USE_SHIFT 18
#define BP_WORD_PART (1U << 21)

static inline enum bp_word_use bp_word_use(uint64_t word)
{
	return (word & (BP_WORD_QUEUED | BP_FORM_MASK)) == BP_FORM_STAGED
		       ? (enum bp_word_use)(word >> BP_USE_SHIFT & 3)
		       : BP_USE_NONE;
}

static inline uint64_t bp_use_payload(enum bp_word_use use, uint32_t detail)
{
	return BP_FORM_STAGED | (uint64_t)use << BP_USE_SHIFT | detail;
}

/*
 * These build the payload of a STAGED word that is "moving" or a "job" (see enum bp_word_use). To
 * get a whole word, pass the payload to bp_word_make() with the tag and the caller's slot.
 */
static inline uint64_t bp_payload_moving(void)
{
	return bp_use_payload(BP_USE_NONE, 0);
}

static inline uint64_t bp_payload_job(uint32_t detail)
{
	return bp_use_payload(BP_USE_JOB, detail);
}

static inline uint64_t bp_word_returned(uint64_t tagged, uint32_t detail)
{
	return bp_word_make(tagged, bp_slot_bits(BP_DAEMON_SLOT),
			    bp_use_payload(BP_USE_RETURNED, detail));
}

static inline uint64_t bp_word_in_envelope(uint64_t tagged, uint32_t detail)
{
	return bp_word_make(tagged, bp_slot_bits(BP_DAEMON_SLOT),
			    bp_use_payload(BP_USE_IN_ENVELOPE, detail));
}

static inline bool bp_word_is_moving(uint64_t word)
{
	return bp_word_state(word) == BP_STATE_STAGED && bp_word_use(word) == BP_USE_NONE;
}

static inline bool bp_word_is_job(uint64_t word)
{
	return bp_word_use(word) == BP_USE_JOB;
}

static inline bool bp_word_is_returned(uint64_t word)
{
	return bp_word_use(word) == BP_USE_RETURNED;
}

static inline bool bp_word_is_in_envelope(uint64_t word)
{
	return bp_word_use(word) == BP_USE_IN_ENVELOPE;
}

static inline bool bp_word_is_part(uint64_t word)
{
	return bp_word_is_in_envelope(word) && word & BP_WORD_PART;
}

/* Where a state word is: a record's index, or a cell's index with BP_WORD_ID_CELL set. */
typedef uint64_t bp_word_id;
#define BP_WORD_ID_CELL (UINT64_C(1) << BP_INDEX_BITS)
#define BP_WORD_ID_MASK (2 * BP_WORD_ID_CELL - 1)
