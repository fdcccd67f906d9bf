#include "shm/message/envelope.h"

#include "shm/message/shed.h"
#include "shm/sync/killpoint.h"

/* The table grows by GROWTH envelopes, 12 KiB, when a search of LOOKS found none free. */
#define GROWTH 64U
#define LOOKS_IN_ORDER 4U
#define LOOKS 24U

#define store_release(object, value) atomic_store_explicit(object, value, memory_order_release)

bool bp_envelope_is_noted(const struct bp_region *region, const struct bp_envelope *envelope)
{
	if (!atomic_load(&envelope->queued_word))
		return false;

	const bp_word_id word_id = atomic_load(&envelope->word_id) & BP_WORD_ID_MASK;
	const _Atomic uint64_t *at = bp_word_at(region, word_id);
	const uint64_t word = at ? atomic_load(at) : 0;
	const enum bp_word_use use = bp_word_use(word);
	const bool has_aux = use == BP_USE_JOB || use == BP_USE_RETURNED
				     ? word & BP_JOB_FLAGS
				     : word & BP_WORD_QUEUED && word & BP_WORD_RANGED;

	return has_aux &&
	       bp_note_read(region, word_id).envelope == bp_envelope_number(region, envelope);
}

static bool try_claim(const struct bp_region *region, struct bp_envelope *envelope)
{
	const uint64_t owner = atomic_load(&envelope->owner);

	if (bp_owner_state(owner) != BP_ENVELOPE_LOOSE || bp_envelope_is_noted(region, envelope) ||
	    !bp_envelope_take(region, envelope, owner))
		return false;
	BP_KILL_POINT("message.envelope_claimed");
	store_release(&envelope->queued_word, 0);
	bp_store_relaxed(&envelope->n_claims, (owner & BP_OWNER_DETAIL_MASK) + 1);
	return true;
}

/*
 * Envelopes mostly come free in the order of their use, so the next one is tried first. Random
 * places follow, which get past the long runs that an unread channel holds. -1 if none is free.
 */
static int search(const struct bp_region *region, uint32_t start, uint32_t end)
{
	struct bp_envelope *envelopes = bp_message_tables(region)->envelopes;
	const uint32_t n_looks = end == BP_ENVELOPES_MAX ? LOOKS + end : LOOKS;
	uint64_t random = start + region->token;

	for (uint32_t i = 0; end > 0 && i < n_looks; i++) {
		uint32_t number = start + i;

		if (i >= LOOKS_IN_ORDER && i < LOOKS) {
			random = random * UINT64_C(6364136223846793005) + 1;
			number = (uint32_t)(random >> 33);
		}
		if (number >= end)
			number %= end;
		if (try_claim(region, &envelopes[number]))
			return (int)number;
	}
	return -1;
}

int bp_envelope_claim(struct bp_region *region, _Atomic uint32_t *cursor,
		      struct bp_envelope **envelope)
{
	struct bp_message_tables *tables = bp_message_tables(region);
	unsigned n_sheds = 0;

	for (uint32_t start = bp_load_relaxed(cursor);;) {
		const uint32_t end = bp_envelopes_end(tables);
		const int found = search(region, start, end);

		if (found >= 0) {
			bp_store_relaxed(cursor, (uint32_t)found + 1);
			*envelope = &tables->envelopes[found];
			/* The neighbour is likely claimed next, and a receiver has it cached. */
			bp_prefetch_for_write(&(*envelope)[1].owner);
			bp_prefetch_for_write(&(*envelope)[1].n_claims);
			return 0;
		}
		if (end == BP_ENVELOPES_MAX) {
			if (!bp_shed(region, BP_SHED_FOR_ENVELOPE, &n_sheds))
				return -ENOSPC;
			continue;
		}

		const uint32_t n = BP_MIN(GROWTH, BP_ENVELOPES_MAX - end);
		const int r = bp_region_populate(region, &tables->envelopes[end],
						 n * sizeof(*tables->envelopes));
		if (r < 0)
			return r;
		bp_cas32(&tables->n_envelopes, end, end + n);
		start = end;
	}
}

void bp_envelope_write(struct bp_envelope *envelope, const struct bp_content *content)
{
	store_release(&envelope->source, content->source);
	store_release(&envelope->header_size, content->header_size);
	for (uint32_t i = 0; 8 * i < content->header_size; i++)
		store_release(&envelope->header[i], content->header[i]);
}

void bp_envelope_read(const struct bp_envelope *envelope, struct bp_content *content)
{
	content->source = atomic_load(&envelope->source);
	content->header_size = bp_load_bounded(&envelope->header_size, BP_HEADER_BYTES);
	for (uint32_t i = 0; 8 * i < content->header_size; i++)
		content->header[i] = atomic_load(&envelope->header[i]);
}

void bp_envelope_read_enclosed(const struct bp_envelope *envelope, struct bp_content *content)
{
	content->handle = atomic_load(&envelope->handle);
	content->ranged = true;
	content->offset = atomic_load(&envelope->offset);
	content->size = atomic_load(&envelope->size);
	content->deliveries = 1;
	bp_envelope_read(envelope, content);
}

static uint64_t enclosed_word(const struct bp_region *region, const struct bp_envelope *envelope,
			      uint64_t tagged)
{
	return bp_word_make(tagged, bp_slot_bits(BP_DAEMON_SLOT),
			    bp_use_payload(BP_USE_ENCLOSED, bp_envelope_number(region, envelope)));
}

/* The only reference to an unshared buffer needs no staging: no other thread can be moving it. */
static int move_into(struct bp_region *region, struct bp_envelope *envelope, uint64_t handle,
		     struct bp_effect *effect)
{
	const uint64_t index = bp_handle_index(handle);
	struct bp_staged staged;

	store_release(&envelope->word_id, index);
	if (bp_buffer_handle(region, index, handle) == handle &&
	    bp_cas(&region->records[index].word, bp_word_make(handle, region->slot_bits, 1),
		   enclosed_word(region, envelope, handle)))
		return 0;

	const int r = bp_ref_stage(region, handle, &staged, effect);
	if (r < 0)
		return r;
	store_release(&envelope->word_id, staged.word_id);
	bp_ref_move(staged.at, staged.word, enclosed_word(region, envelope, staged.word));
	return 0;
}

int bp_envelope_enclose(struct bp_region *region, _Atomic uint32_t *cursor,
			const struct bp_content *content, struct bp_effect *effect,
			struct bp_envelope **envelopep)
{
	const uint64_t index = bp_handle_index(content->handle);
	struct bp_envelope *envelope = NULL;

	int r = bp_record_exists(region, index) ? bp_envelope_claim(region, cursor, &envelope)
						: -ESTALE;
	if (r < 0)
		return r;

	const uint64_t bytes = bp_buffer_capacity(region, index);
	store_release(&envelope->handle, content->handle);
	store_release(&envelope->offset, content->ranged ? content->offset : 0);
	store_release(&envelope->size,
		      content->ranged ? content->size : bp_buffer_describe(region, index).size);
	store_release(&envelope->bytes, bytes);
	bp_envelope_write(envelope, content);

	r = move_into(region, envelope, content->handle, effect);
	if (r < 0) {
		bp_envelope_release(envelope);
		return r;
	}
	BP_KILL_POINT("message.enclosed");
	effect->bytes -= (int64_t)bytes;
	*envelopep = envelope;
	return 0;
}

bool bp_envelope_find_word(const struct bp_region *region, const struct bp_envelope *envelope,
			   struct bp_staged *enclosed)
{
	enclosed->word_id = atomic_load(&envelope->word_id) & BP_WORD_ID_MASK;
	enclosed->at = bp_word_at(region, enclosed->word_id);
	enclosed->word = enclosed->at ? atomic_load(enclosed->at) : 0;
	return (enclosed->word & ~BP_WORD_SHARED) ==
	       enclosed_word(region, envelope, enclosed->word);
}

bool bp_envelope_unpack(struct bp_region *region, struct bp_envelope *envelope, bp_word_id *word_id)
{
	struct bp_staged enclosed;
	const bool found = bp_envelope_find_word(region, envelope, &enclosed) &&
			   bp_ref_unstage(region, &enclosed);

	BP_KILL_POINT("message.unpacked");
	bp_envelope_release(envelope);
	*word_id = enclosed.word_id;
	return found;
}

uint64_t bp_envelope_discard(struct bp_region *region, struct bp_envelope *envelope)
{
	struct bp_staged enclosed;
	uint64_t freed_bytes = 0;

	if (bp_envelope_find_word(region, envelope, &enclosed))
		freed_bytes = bp_ref_drop(region, enclosed.word_id, enclosed.word);
	BP_KILL_POINT("message.discarded");
	bp_envelope_release(envelope);
	return freed_bytes;
}
