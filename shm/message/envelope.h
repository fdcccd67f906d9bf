/*
 * Envelopes: table entries for what travels beside a buffer, such as a header. An envelope's
 * `owner` word changes by compare-and-swap. Its state says who is responsible for the envelope:
 *
 *   loose      nobody. It is free, unless a message on a channel has a note that points to it.
 *   claimed    one client, which is filling or emptying it
 *   published  the topic once its ring points to the envelope; until then, the publisher
 *   request    the caller of an open request
 *   reply      the request once it points to the envelope; until then, the replier
 *
 * Nobody has to free the envelope of a message on a channel. The envelope counts as free as soon as
 * the message's state word is neither queued nor a job. So a receiver that knows nothing of
 * envelopes leaks none.
 *
 * On topics and in replies, the envelope owns the buffer's reference. The reference's state word is
 * then "attached", and names the envelope. Whoever has claimed the envelope may take or drop that
 * reference. A sweep claims each envelope for which a dead client was responsible, drops any
 * attached reference, and releases the envelope.
 *
 * The pool has two tables of envelopes, which grow as needed. The common table serves every use.
 * The reserve serves only replies, and only once half of the common table has been in use. The
 * reserve cannot run out: it is as large as the common table, and each reply answers a request that
 * holds a common envelope. The reserve's envelopes are numbered from BP_ENVELOPES_MAX on.
 */
#pragma once

#include "shm/message/envelope-map.h"

/*
 * The extension's table BP_TABLE_ENVELOPES: the maps of envelopes in use, and the reserve for
 * replies. It is sparse, and only processes with BP_CAP_ENVELOPES use it.
 */
struct bp_envelope_extension {
	struct bp_envelope_map maps[BP_ENVELOPE_TABLES];
	alignas(4096) struct bp_envelope reserve[BP_ENVELOPES_MAX];
};

/* NULL for a connection that was made under a daemon without BP_CAP_ENVELOPES. */
static inline struct bp_envelope_extension *bp_envelope_extension(const struct bp_region *region)
{
	return region->extension.tables[BP_TABLE_ENVELOPES];
}

/* A table's map of envelopes in use; NULL until half of that table has been in use at once. */
static inline struct bp_envelope_map *bp_envelope_map(const struct bp_region *region,
						      enum bp_envelope_table table)
{
	struct bp_envelope_extension *extension = bp_envelope_extension(region);

	return extension && bp_unlikely(atomic_load(
				    &bp_message_tables(region)->has_envelope_map[table]))
		       ? &extension->maps[table]
		       : NULL;
}

/* The reserve's entries from this index on have never been used. */
static inline uint32_t bp_reserve_end(const struct bp_region *region)
{
	return bp_envelope_extension(region)
		       ? bp_load_bounded(&bp_message_tables(region)->n_reserve_envelopes,
					 BP_ENVELOPES_MAX)
		       : 0;
}

/*
 * The state in an envelope's `owner` word, which is state:3 | client slot:11 | detail:50. What the
 * detail holds depends on the state.
 */
enum bp_envelope_state {
	/*
	 * Nobody has claimed the envelope. The detail counts its claims so far, so that a
	 * compare-and-swap with an outdated owner word fails.
	 */
	BP_ENVELOPE_LOOSE,
	BP_ENVELOPE_CLAIMED,
	BP_ENVELOPE_PUBLISHED, /* detail: topic:10 | position:40 */
	BP_ENVELOPE_REQUEST, /* detail: 1 if the caller knows the reserve, errors and parts */
	BP_ENVELOPE_REPLY, /* detail: the request's id */
};

#define BP_OWNER_DETAIL_BITS 50
#define BP_OWNER_DETAIL_MASK ((UINT64_C(1) << BP_OWNER_DETAIL_BITS) - 1)

static inline uint64_t bp_owner_make(const struct bp_region *region, enum bp_envelope_state state,
				     uint64_t detail)
{
	return (uint64_t)state << 61 |
	       (uint64_t)bp_token_slot(region->token) << BP_OWNER_DETAIL_BITS | detail;
}

static inline enum bp_envelope_state bp_owner_state(uint64_t owner)
{
	return (enum bp_envelope_state)(owner >> 61);
}

static inline unsigned bp_owner_slot(uint64_t owner)
{
	return (unsigned)(owner >> BP_OWNER_DETAIL_BITS) & (BP_CLIENT_SLOTS - 1);
}

#define BP_OWNER_POSITION_BITS 40

/* The number of the topic in an owner word of the state "published". */
static inline uint32_t bp_owner_topic(uint64_t owner)
{
	return (uint32_t)((owner & BP_OWNER_DETAIL_MASK) >> BP_OWNER_POSITION_BITS);
}

/* Whether an owner word has this state and detail, whichever client slot it bears. */
static inline bool bp_owner_is(uint64_t owner, enum bp_envelope_state state, uint64_t detail)
{
	return bp_owner_state(owner) == state && (owner & BP_OWNER_DETAIL_MASK) == detail;
}

/* NULL for a number that has never been used. */
static inline struct bp_envelope *bp_envelope_at(const struct bp_region *region, uint32_t number)
{
	struct bp_message_tables *tables = bp_message_tables(region);

	if (bp_likely(number < bp_envelopes_end(tables)))
		return &tables->envelopes[number];
	number -= BP_ENVELOPES_MAX;
	return number < bp_reserve_end(region) ? &bp_envelope_extension(region)->reserve[number]
					       : NULL;
}

static inline uint32_t bp_envelope_number(const struct bp_region *region,
					  const struct bp_envelope *envelope)
{
	const struct bp_envelope *common = bp_message_tables(region)->envelopes;

	if (bp_likely((uintptr_t)envelope - (uintptr_t)common < BP_ENVELOPES_MAX * sizeof(*common)))
		return (uint32_t)(envelope - common);
	return BP_ENVELOPES_MAX + (uint32_t)(envelope - bp_envelope_extension(region)->reserve);
}

/*
 * Claims a free envelope, or gives -ENOSPC. `cursor` is private to the caller, and remembers where
 * to start looking.
 */
int bp_envelope_claim(struct bp_region *region, enum bp_envelope_table which,
		      _Atomic uint32_t *cursor, struct bp_envelope **envelope);

void bp_envelope_unmark_if_free(const struct bp_region *region, uint32_t number);

/*
 * Call it after a message has left its channel for good. The message's envelope is then free, but
 * the map of envelopes in use may still mark it, so this clears the mark. `number` is the
 * envelope's; read it from the message's note while the message still exists.
 */
static inline void bp_envelope_note_gone(const struct bp_region *region, uint32_t number)
{
	if (number < BP_ENVELOPES_MAX && bp_envelope_map(region, BP_COMMON_ENVELOPES))
		bp_envelope_unmark_if_free(region, number);
}

/*
 * Corrects the maps of envelopes in use, by clearing the mark of every free envelope. Call it when
 * messages may have gone without a call of bp_envelope_note_gone(), as after a channel's removal or
 * a client's death.
 */
void bp_envelope_maps_repair(const struct bp_region *region);

/* Claims an envelope whose owner word reads `owner`; false if that word has changed. */
static inline bool bp_envelope_take(const struct bp_region *region, struct bp_envelope *envelope,
				    uint64_t owner)
{
	return bp_cas(&envelope->owner, owner, bp_owner_make(region, BP_ENVELOPE_CLAIMED, 0));
}

/* Gives up the claim on an envelope, which becomes loose. */
static inline void bp_envelope_release(const struct bp_region *region, struct bp_envelope *envelope)
{
	atomic_store_explicit(&envelope->owner,
			      bp_load_relaxed(&envelope->n_claims) & BP_OWNER_DETAIL_MASK,
			      memory_order_release);

	/*
	 * If there is a map of envelopes in use, clear this envelope's mark. The reserve is never
	 * used before the common table has a map, so one test covers both tables.
	 */
	if (bp_envelope_map(region, BP_COMMON_ENVELOPES))
		bp_envelope_unmark_if_free(region, bp_envelope_number(region, envelope));
}

/*
 * These copy a message's `source` and header into an envelope, and out of it. A reader that has not
 * claimed the envelope must check afterwards that it was not reused meanwhile.
 */
void bp_envelope_write(struct bp_envelope *envelope, const struct bp_content *content);
void bp_envelope_read(const struct bp_envelope *envelope, struct bp_content *content);

/*
 * As bp_envelope_read(), plus the handle and the range, for an envelope with an attached reference.
 */
void bp_envelope_read_attached(const struct bp_envelope *envelope, struct bp_content *content);

/* Whether the note of a message on a channel still points to this envelope. */
bool bp_envelope_is_noted(const struct bp_region *region, const struct bp_envelope *envelope);

static inline bool bp_envelope_is_free(const struct bp_region *region,
				       const struct bp_envelope *envelope)
{
	return bp_owner_state(atomic_load(&envelope->owner)) == BP_ENVELOPE_LOOSE &&
	       !bp_envelope_is_noted(region, envelope);
}

/* Claims an envelope, fills it, and moves one of the caller's references into it. */
int bp_envelope_attach(struct bp_region *region, enum bp_envelope_table table,
		       _Atomic uint32_t *cursor, const struct bp_content *content,
		       struct bp_effect *effect, struct bp_envelope **envelope);

/* Finds the state word that is attached to the envelope; false if there is none. */
bool bp_envelope_find_word(const struct bp_region *region, const struct bp_envelope *envelope,
			   struct bp_staged *attached);

/*
 * Moves a claimed envelope's reference to the caller, and releases the envelope. False if it had no
 * reference.
 */
bool bp_envelope_unpack(struct bp_region *region, struct bp_envelope *envelope,
			bp_word_id *word_id);

/*
 * Drops a claimed envelope's reference, if it has one, and releases the envelope. Returns the bytes
 * freed.
 */
uint64_t bp_envelope_discard(struct bp_region *region, struct bp_envelope *envelope);
