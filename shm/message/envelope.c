#include "shm/message/envelope.h"

#include "shm/message/backlogs.h"
#include "shm/region/capabilities.h"
#include "shm/share/parts.h"
#include "shm/sync/killpoint.h"

/* A table grows by GROWTH envelopes, 12 KiB, when LOOKS probes have found none free. */
#define GROWTH 64U
#define LOOKS_IN_ORDER 4U
#define LOOKS 24U

/* A table gets a map (envelope-map.h) when it grows beyond this many envelopes. */
#define MANY_IN_USE (BP_ENVELOPES_MAX / 2)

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

static inline bool try_claim(const struct bp_region *region, struct bp_envelope *envelope)
{
	const uint64_t owner = atomic_load(&envelope->owner);

	if (bp_owner_state(owner) != BP_ENVELOPE_LOOSE || bp_envelope_is_noted(region, envelope) ||
	    !bp_envelope_take(region, envelope, owner))
		return false;
	BP_KILL_POINT("message.envelope_claimed");
	bp_store_release(&envelope->queued_word, 0);
	bp_store_relaxed(&envelope->n_claims, (owner & BP_OWNER_DETAIL_MASK) + 1);
	return true;
}

/* One process's view of a table of envelopes. */
struct table {
	const struct bp_region *region;
	struct bp_envelope *envelopes;
	_Atomic uint32_t *count;
};

static struct table table_of(const struct bp_region *region, enum bp_envelope_table which)
{
	struct bp_message_tables *tables = bp_message_tables(region);

	if (which == BP_COMMON_ENVELOPES)
		return (struct table){ region, tables->envelopes, &tables->n_envelopes };
	return (struct table){ region, bp_envelope_extension(region)->reserve,
			       &tables->n_reserve_envelopes };
}

/*
 * Tries to claim up to `n_looks` envelopes, and returns the index of the one that it got, or -1.
 * The first LOOKS_IN_ORDER tries are consecutive from `start`, because envelopes mostly come free
 * in the order of their use. The next tries, up to LOOKS in all, are random, because an unread
 * channel can hold a long stretch of envelopes. Any further tries are consecutive again.
 */
static int probe(const struct table *table, uint32_t start, uint32_t end, uint32_t n_looks)
{
	uint64_t random = start + table->region->token;

	for (uint32_t i = 0; end > 0 && i < n_looks; i++) {
		uint32_t index = start + i;

		if (i >= LOOKS_IN_ORDER && i < LOOKS) {
			random = random * UINT64_C(6364136223846793005) + 1;
			index = (uint32_t)(random >> 33);
		}
		if (index >= end)
			index %= end;
		if (try_claim(table->region, &table->envelopes[index]))
			return (int)index;
	}
	return -1;
}

/*
 * Claims an envelope that the map does not mark as in use; -1 on failure. A try can fail, because
 * envelopes that were claimed before the map existed have no mark. Each try marks its envelope, so
 * the map becomes right over time. While the table can still grow, a call gives up after a few
 * tries.
 */
static bp_noinline int search_map(const struct table *table, struct bp_envelope_map *map,
				  uint32_t start, uint32_t end)
{
	const uint32_t n_looks = end == BP_ENVELOPES_MAX ? 2 * end : 2 * GROWTH;
	int index = (int)(start % BP_ENVELOPES_MAX);

	for (uint32_t i = 0; i < n_looks; i++) {
		index = bp_envelope_map_mark_next(map, (uint32_t)index, end);
		if (index < 0 || try_claim(table->region, &table->envelopes[index]))
			return index;
	}
	return -1;
}

static int search(const struct table *table, enum bp_envelope_table which, uint32_t start,
		  uint32_t end)
{
	struct bp_envelope_map *map = bp_envelope_map(table->region, which);
	const int found = map ? search_map(table, map, start, end) : -1;

	if (found >= 0)
		return found;
	if (end < BP_ENVELOPES_MAX)
		return probe(table, start, end, LOOKS);

	const bool trusts_map = map && bp_clients_all_have(table->region, BP_CAP_ENVELOPES);
	return probe(table, start, end, trusts_map ? LOOKS_IN_ORDER : LOOKS + end);
}

/* Starts to use a table's map. If the map cannot be populated, searches stay slow but correct. */
static void begin_map(const struct bp_region *region, enum bp_envelope_table which)
{
	struct bp_envelope_extension *extension = bp_envelope_extension(region);

	if (extension && !bp_envelope_map(region, which) &&
	    bp_region_populate(region, &extension->maps[which], sizeof(*extension->maps)) == 0)
		atomic_store(&bp_message_tables(region)->has_envelope_map[which], 1);
}

static int grow(const struct table *table, uint32_t end)
{
	const uint32_t n = BP_MIN(GROWTH, BP_ENVELOPES_MAX - end);
	const int r = bp_region_populate(table->region, &table->envelopes[end],
					 n * sizeof(*table->envelopes));

	if (r == 0)
		bp_cas32(table->count, end, end + n);
	return r;
}

/* Claims any free envelope, and grows the table if need be. Returns its index, or an error. */
static bp_noinline int claim_any(struct bp_region *region, enum bp_envelope_table which,
				 uint32_t start)
{
	const struct table table = table_of(region, which);

	for (unsigned n_rounds = 0;;) {
		const uint32_t end = bp_load_bounded(table.count, BP_ENVELOPES_MAX);
		const int found = search(&table, which, start, end);

		if (found >= 0)
			return found;
		if (end >= MANY_IN_USE)
			begin_map(region, which);
		if (end < BP_ENVELOPES_MAX) {
			const int r = grow(&table, end);

			if (r < 0)
				return r;
			start = end;
		} else if (which != BP_COMMON_ENVELOPES ||
			   !bp_backlogs_drop(region, BP_BACKLOGS_FOR_ENVELOPE, &n_rounds)) {
			return -ENOSPC;
		}
	}
}

int bp_envelope_claim(struct bp_region *region, enum bp_envelope_table which,
		      _Atomic uint32_t *cursor, struct bp_envelope **envelope)
{
	const struct table table = table_of(region, which);
	const uint32_t next = bp_load_relaxed(cursor);
	const bool got_next = next < bp_load_bounded(table.count, BP_ENVELOPES_MAX) &&
			      !bp_envelope_map(region, which) &&
			      try_claim(region, &table.envelopes[next]);
	const int found = bp_likely(got_next) ? (int)next : claim_any(region, which, next);

	/*
	 * Move the cursor on after a failure too, so that the next call probes other envelopes. If
	 * the map shows no free envelope, a search still probes a few at the cursor. Only those
	 * probes can find a free envelope that the map wrongly marks as in use.
	 */
	bp_store_relaxed(cursor, found < 0 ? next + LOOKS_IN_ORDER : (uint32_t)found + 1);
	if (found < 0)
		return found;
	*envelope = &table.envelopes[found];

	/*
	 * Prefetch the following envelope. It will probably be claimed next, and it is likely to be
	 * in the cache of a receiver's CPU.
	 */
	bp_prefetch_for_write(&(*envelope)[1].owner);
	bp_prefetch_for_write(&(*envelope)[1].n_claims);
	return 0;
}

void bp_envelope_unmark_if_free(const struct bp_region *region, uint32_t number)
{
	struct bp_envelope_map *map = bp_envelope_map(region, number / BP_ENVELOPES_MAX);
	struct bp_envelope *envelope = bp_envelope_at(region, number);

	if (!map || !envelope)
		return;
	/*
	 * Adding 0 is a full barrier. Others must see that the envelope is free before we clear its
	 * mark. Otherwise another client could mark it again and find it still in use, and the free
	 * envelope would stay marked.
	 */
	atomic_fetch_add(&envelope->owner, 0);
	BP_KILL_POINT("message.map_unmarking");
	if (bp_envelope_is_free(region, envelope))
		bp_envelope_map_unmark(map, number % BP_ENVELOPES_MAX);
}

static bool is_unused(const void *context, uint32_t index)
{
	const struct table *table = context;

	return index >= atomic_load(table->count) ||
	       bp_envelope_is_free(table->region, &table->envelopes[index]);
}

void bp_envelope_maps_repair(const struct bp_region *region)
{
	for (enum bp_envelope_table which = 0; which < BP_ENVELOPE_TABLES; which++) {
		struct bp_envelope_map *map = bp_envelope_map(region, which);

		if (map) {
			const struct table table = table_of(region, which);

			bp_envelope_map_repair(map, is_unused, &table);
		}
	}
}

void bp_envelope_write(struct bp_envelope *envelope, const struct bp_content *content)
{
	bp_store_release(&envelope->source, content->source);
	bp_store_release(&envelope->header_size, content->header_size);
	for (uint32_t i = 0; 8 * i < content->header_size; i++)
		bp_store_release(&envelope->header[i], content->header[i]);
}

void bp_envelope_read(const struct bp_envelope *envelope, struct bp_content *content)
{
	content->source = atomic_load(&envelope->source);
	content->header_size = bp_load_bounded(&envelope->header_size, BP_HEADER_BYTES);
	for (uint32_t i = 0; 8 * i < content->header_size; i++)
		content->header[i] = atomic_load(&envelope->header[i]);
}

void bp_envelope_read_attached(const struct bp_envelope *envelope, struct bp_content *content)
{
	content->handle = atomic_load(&envelope->handle);
	content->ranged = true;
	content->offset = atomic_load(&envelope->offset);
	content->size = atomic_load(&envelope->size);
	content->deliveries = 1;
	bp_envelope_read(envelope, content);
}

static uint64_t attached_word(const struct bp_region *region, const struct bp_envelope *envelope,
			      uint64_t tagged)
{
	const uint32_t number = bp_envelope_number(region, envelope);
	const uint32_t value = number < BP_ENVELOPES_MAX
				       ? number
				       : BP_WORD_IN_RESERVE | (number - BP_ENVELOPES_MAX);

	return bp_word_in_envelope(tagged, value);
}

/*
 * Attaches one of the caller's references to the envelope. The only reference to an unshared buffer
 * needs no staging, because no other thread can be moving it.
 */
static int move_into(struct bp_region *region, struct bp_envelope *envelope, uint64_t handle,
		     struct bp_effect *effect)
{
	const uint64_t index = bp_handle_index(handle);
	struct bp_staged staged;

	bp_store_release(&envelope->word_id, index);
	if (bp_buffer_handle(region, index, handle) == handle &&
	    bp_cas(&region->records[index].word, bp_word_make(handle, region->slot_bits, 1),
		   attached_word(region, envelope, handle)))
		return 0;

	const int r = bp_ref_stage(region, handle, &staged, effect);
	if (r < 0)
		return r;
	bp_store_release(&envelope->word_id, staged.word_id);
	bp_ref_move(staged.at, staged.word, attached_word(region, envelope, staged.word));
	return 0;
}

int bp_envelope_attach(struct bp_region *region, enum bp_envelope_table table,
		       _Atomic uint32_t *cursor, const struct bp_content *content,
		       struct bp_effect *effect, struct bp_envelope **envelopep)
{
	const uint64_t index = bp_handle_index(content->handle);
	struct bp_envelope *envelope = NULL;

	int r = bp_record_exists(region, index)
			? bp_envelope_claim(region, table, cursor, &envelope)
			: -ESTALE;
	if (r < 0)
		return r;

	const uint64_t bytes = bp_buffer_capacity(region, index);
	bp_store_release(&envelope->handle, content->handle);
	bp_store_release(&envelope->offset, content->ranged ? content->offset : 0);
	bp_store_release(&envelope->size,
			 content->ranged ? content->size : bp_buffer_describe(region, index).size);
	bp_store_release(&envelope->bytes, bp_message_bytes(region, index));
	bp_envelope_write(envelope, content);

	r = move_into(region, envelope, content->handle, effect);
	if (r < 0) {
		bp_envelope_release(region, envelope);
		return r;
	}
	BP_KILL_POINT("message.buffer_attached");
	effect->bytes -= (int64_t)bytes;
	*envelopep = envelope;
	return 0;
}

bool bp_envelope_find_word(const struct bp_region *region, const struct bp_envelope *envelope,
			   struct bp_staged *attached)
{
	attached->word_id = atomic_load(&envelope->word_id) & BP_WORD_ID_MASK;
	attached->at = bp_word_at(region, attached->word_id);
	attached->word = attached->at ? atomic_load(attached->at) : 0;
	return (attached->word & ~BP_WORD_SHARED) ==
	       attached_word(region, envelope, attached->word);
}

bool bp_envelope_unpack(struct bp_region *region, struct bp_envelope *envelope, bp_word_id *word_id)
{
	struct bp_staged attached;
	const bool found = bp_envelope_find_word(region, envelope, &attached) &&
			   bp_ref_unstage(region, &attached);

	BP_KILL_POINT("message.unpacked");
	bp_envelope_release(region, envelope);
	*word_id = attached.word_id;
	return found;
}

uint64_t bp_envelope_discard(struct bp_region *region, struct bp_envelope *envelope)
{
	struct bp_staged attached;
	uint64_t freed_bytes = 0;

	if (bp_envelope_find_word(region, envelope, &attached))
		freed_bytes = bp_ref_drop_with_parts(region, attached.word_id, attached.word);
	BP_KILL_POINT("message.discarded");
	bp_envelope_release(region, envelope);
	return freed_bytes;
}
