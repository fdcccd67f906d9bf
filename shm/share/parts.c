#include "shm/share/parts.h"

#include "shm/region/memory-table.h"
#include "shm/sync/killpoint.h"

/*
 * An entry is placed by hashing the carrier's index, the part's number and a *probe* number. Each
 * probe (1, 2, ...) selects WINDOW consecutive entries to search. Probe 1 selects among the table's
 * first 64 entries, and each later probe among twice as many, so little of the table is resident
 * while it has few entries. The carrier's record stores the probe of the list's first entry as its
 * *mark* (BP_MARK_PARTS), which is enough to find the list.
 */
#define WINDOW 16U
#define FIRST_RANGE_SHIFT 5U
#define MARKED_PROBES BP_MARK_PARTS
/* An entry that does not start a list is reached by a link, and so may take more probes. */
#define PROBES_MAX 64U

static uint32_t entries_end(const struct bp_region *region)
{
	const struct bp_part_table *table = bp_part_table(region);

	return table ? bp_load_bounded(&table->n_entries, BP_PART_ENTRIES_MAX) : 0;
}

struct bp_part_entry *bp_part_at(const struct bp_region *region, uint32_t number)
{
	return number < entries_end(region) ? &bp_part_table(region)->entries[number] : NULL;
}

static uint32_t range_of(unsigned probe)
{
	return 1U << BP_MIN(FIRST_RANGE_SHIFT + probe, bp_log2(BP_PART_ENTRIES_MAX));
}

/* The first entry of a probe's window, for the carrier's part number `part`. */
static uint32_t window_of(uint64_t carrier, uint32_t part, unsigned probe)
{
	const uint64_t multiplier = UINT64_C(0x9e3779b97f4a7c15);
	const uint64_t key = bp_handle_index(carrier) << 20 | (uint64_t)part << 8 | probe;
	const uint64_t mixed = key * multiplier;

	return (uint32_t)((mixed ^ mixed >> 32) * multiplier >> 32) & (range_of(probe) - WINDOW);
}

static int grow_to(const struct bp_region *region, uint32_t n)
{
	struct bp_part_table *table = bp_part_table(region);

	for (uint32_t end; (end = atomic_load(&table->n_entries)) < n;) {
		const int r = bp_region_populate(region, &table->entries[end],
						 (n - end) * sizeof(*table->entries));

		if (r < 0)
			return r;
		bp_cas32(&table->n_entries, end, n);
	}
	return 0;
}

/* Claims a free entry for the carrier's part number `part`. Returns its number, or an error. */
static int claim(const struct bp_region *region, uint64_t carrier, uint32_t part, unsigned *probe)
{
	struct bp_part_entry *entries = bp_part_table(region)->entries;

	for (*probe = 1; *probe <= (part == 0 ? MARKED_PROBES : PROBES_MAX); ++*probe) {
		const uint32_t first = window_of(carrier, part, *probe);
		const int r = grow_to(region, range_of(*probe));

		if (r < 0)
			return r;
		for (uint32_t i = first; i < first + WINDOW; i++)
			if (!bp_load_relaxed(&entries[i].carrier) &&
			    bp_cas(&entries[i].carrier, 0, carrier))
				return (int)i;
	}
	return -ENOSPC;
}

static uint64_t part_word(uint64_t tagged, uint32_t number)
{
	return bp_word_in_envelope(tagged, BP_WORD_PART | number);
}

bool bp_part_find_word(const struct bp_region *region, uint32_t number, struct bp_staged *held)
{
	held->word_id =
		atomic_load(&bp_part_table(region)->entries[number].word_id) & BP_WORD_ID_MASK;
	held->at = bp_word_at(region, held->word_id);
	held->word = held->at ? atomic_load(held->at) : 0;
	return (held->word & ~BP_WORD_SHARED) == part_word(held->word, number);
}

static void free_entry(struct bp_part_entry *entry)
{
	bp_store_relaxed(&entry->n_parts, 0);
	atomic_store(&entry->carrier, 0);
}

/* Gives the references of a list back to the carrier's holder, and frees the list's entries. */
static void detach_list(struct bp_region *region, uint64_t carrier, uint32_t number,
			struct bp_effect *effect)
{
	struct bp_part_entry *entry;

	while ((entry = bp_part_at(region, number)) && atomic_load(&entry->carrier) == carrier) {
		struct bp_staged held;

		if (bp_part_find_word(region, number, &held) && bp_ref_unstage(region, &held))
			effect->bytes += (int64_t)bp_buffer_capacity(
				region, bp_word_record(region, held.word_id, held.word));
		BP_KILL_POINT("parts.detached");
		number = atomic_load(&entry->next);
		free_entry(entry);
	}
}

static int fill(struct bp_region *region, uint32_t number, const struct bp_part *part,
		struct bp_effect *effect)
{
	struct bp_part_entry *entry = &bp_part_table(region)->entries[number];
	struct bp_staged staged = { 0 };

	int r = bp_ref_check(region, part->handle);
	if (r == 0 && bp_parts_count(region, part->handle) > 0)
		r = -EINVAL;
	if (r == 0)
		r = bp_ref_stage(region, part->handle, &staged, effect);
	if (r < 0)
		return r;
	bp_store_relaxed(&entry->handle, part->handle);
	bp_store_relaxed(&entry->offset, part->offset);
	bp_store_relaxed(&entry->size, part->size);
	atomic_store_explicit(&entry->word_id, staged.word_id, memory_order_release);
	effect->bytes -= (int64_t)bp_buffer_capacity(region, bp_handle_index(part->handle));
	bp_ref_move(staged.at, staged.word, part_word(staged.word, number));
	BP_KILL_POINT("parts.attached");
	return 0;
}

static int check_carrier(const struct bp_region *region, uint64_t carrier,
			 const struct bp_part *parts, uint32_t n)
{
	uint64_t n_references = 0;

	int r = bp_ref_check(region, carrier);
	if (r == 0)
		r = bp_ref_count_all(region, carrier, &n_references);
	if (r < 0)
		return r;
	for (uint32_t i = 0; i < n; i++)
		if (parts[i].handle == carrier)
			return -EINVAL;
	return n_references > 1 || bp_parts_count(region, carrier) > 0 ? -EINVAL : 0;
}

static void set_mark(const struct bp_region *region, uint64_t carrier, unsigned probe)
{
	_Atomic uint8_t *marks = &region->records[bp_handle_index(carrier)].marks;

	atomic_store(marks, (uint8_t)((bp_load_relaxed(marks) & ~BP_MARK_PARTS) | probe));
}

/* Consecutive ranges of one buffer count it once. */
static uint64_t total_capacity(const struct bp_region *region, const struct bp_part *parts,
			       uint32_t n)
{
	uint64_t bytes = 0;

	for (uint32_t i = 0; i < n; i++)
		if (i == 0 || parts[i].handle != parts[i - 1].handle)
			bytes += bp_buffer_capacity(region, bp_handle_index(parts[i].handle));
	return bytes;
}

int bp_parts_attach(struct bp_region *region, uint64_t carrier, const struct bp_part *parts,
		    uint32_t n, struct bp_effect *effect)
{
	struct bp_part_entry *entries = bp_part_table(region)->entries;
	uint32_t first = BP_NO_PART;
	unsigned probe = 0;

	int r = check_carrier(region, carrier, parts, n);
	if (r < 0)
		return r;

	/* Build the list from its end, so that each entry's link is known when it is filled. */
	for (uint32_t i = n; r == 0 && i-- > 0;) {
		int number = claim(region, carrier, i, &probe);

		if (number == -ENOSPC) {
			bp_parts_collect(region);
			number = claim(region, carrier, i, &probe);
		}
		if (number < 0) {
			r = number;
			break;
		}
		BP_KILL_POINT("parts.claimed");
		bp_store_relaxed(&entries[number].next, first);
		first = (uint32_t)number;
		r = fill(region, first, &parts[i], effect);
	}
	if (r < 0) {
		detach_list(region, carrier, first, effect);
		return r;
	}
	bp_store_relaxed(&entries[first].list_bytes, total_capacity(region, parts, n));
	atomic_store_explicit(&entries[first].n_parts, n, memory_order_release);

	/* SHARED keeps the carrier off the fast paths of releasing, which do not read the mark. */
	atomic_fetch_or(&region->records[bp_handle_index(carrier)].word, BP_WORD_SHARED);
	BP_KILL_POINT("parts.shared");
	set_mark(region, carrier, probe);
	return 0;
}

/* The entry that starts the carrier's list, or BP_NO_PART. An outdated mark finds none. */
static uint32_t find_list(const struct bp_region *region, uint64_t carrier, unsigned mark)
{
	const uint32_t first = window_of(carrier, 0, mark);

	if (mark == 0 || first + WINDOW > entries_end(region))
		return BP_NO_PART;
	for (uint32_t i = first; i < first + WINDOW; i++) {
		const struct bp_part_entry *entry = &bp_part_table(region)->entries[i];

		if (atomic_load(&entry->carrier) == carrier && atomic_load(&entry->n_parts) > 0)
			return i;
	}
	return BP_NO_PART;
}

static uint32_t list_of(const struct bp_region *region, uint64_t carrier)
{
	return find_list(region, carrier, bp_parts_mark(region, bp_handle_index(carrier)));
}

void bp_parts_detach(struct bp_region *region, uint64_t carrier, struct bp_effect *effect)
{
	const uint32_t first = list_of(region, carrier);

	set_mark(region, carrier, 0);
	BP_KILL_POINT("parts.unmarked");
	detach_list(region, carrier, first, effect);
}

uint32_t bp_parts_count_marked(const struct bp_region *region, uint64_t carrier)
{
	const struct bp_part_entry *first = bp_part_at(region, list_of(region, carrier));

	return first ? bp_load_bounded(&first->n_parts, BP_PART_LIST_MAX) : 0;
}

uint64_t bp_parts_bytes_marked(const struct bp_region *region, uint64_t index)
{
	const struct bp_part_entry *first =
		bp_part_at(region, list_of(region, bp_buffer_describe(region, index).handle));
	const uint64_t bytes = first ? atomic_load(&first->list_bytes) : 0;
	const uint64_t most_bytes = bp_region_budget(region);

	/* The sum may count a buffer several times, or have been overwritten. */
	return BP_MIN(bytes, most_bytes);
}

bool bp_parts_read(const struct bp_region *region, uint64_t carrier, struct bp_part *parts,
		   uint32_t n)
{
	uint32_t number = list_of(region, carrier);

	for (uint32_t i = 0; i < n; i++) {
		const struct bp_part_entry *entry = bp_part_at(region, number);

		if (!entry)
			return false;
		parts[i] =
			(struct bp_part){ atomic_load(&entry->handle), atomic_load(&entry->offset),
					  atomic_load(&entry->size) };
		number = atomic_load(&entry->next);
		if (atomic_load(&entry->carrier) != carrier)
			return false;
	}
	return number == BP_NO_PART;
}

/* Empties an entry whose `carrier` field still reads `seen`. Returns the bytes freed. */
static uint64_t collect(struct bp_region *region, uint32_t number, uint64_t seen)
{
	struct bp_part_entry *entry = &bp_part_table(region)->entries[number];
	struct bp_staged held;
	uint64_t freed_bytes = 0;

	if (!bp_cas(&entry->carrier, seen, bp_token_slot(region->token)))
		return 0;
	BP_KILL_POINT("parts.collecting");
	if (bp_part_find_word(region, number, &held))
		freed_bytes = bp_ref_drop(region, held.word_id, held.word);
	BP_KILL_POINT("parts.dropped");
	free_entry(entry);
	return freed_bytes;
}

static bool is_freed(const struct bp_region *region, uint64_t carrier)
{
	return bp_ref_check(region, carrier) == -ESTALE;
}

uint64_t bp_parts_release(struct bp_region *region, uint64_t carrier, unsigned mark)
{
	uint32_t number = is_freed(region, carrier) ? find_list(region, carrier, mark) : BP_NO_PART;
	const struct bp_part_entry *entry;
	uint64_t freed_bytes = 0;

	while ((entry = bp_part_at(region, number)) && atomic_load(&entry->carrier) == carrier) {
		const uint32_t next = atomic_load(&entry->next);

		freed_bytes += collect(region, number, carrier);
		number = next;
	}
	return freed_bytes;
}

uint64_t bp_ref_drop_with_parts(struct bp_region *region, bp_word_id word_id, uint64_t word)
{
	const uint64_t index = bp_word_record(region, word_id, word);
	const unsigned mark = bp_parts_mark(region, index);

	if (bp_likely(!mark))
		return bp_ref_drop(region, word_id, word);

	const uint64_t carrier = bp_buffer_describe(region, index).handle;
	const uint64_t freed_bytes = bp_ref_drop(region, word_id, word);
	return freed_bytes + bp_parts_release(region, carrier, mark);
}

int bp_ref_discard_with_parts(struct bp_region *region, uint64_t handle, struct bp_effect *effect)
{
	const unsigned mark = bp_parts_mark(region, bp_handle_index(handle));
	const int r = bp_ref_discard(region, handle, effect);

	if (bp_unlikely(mark))
		bp_parts_release(region, handle, mark);
	return r;
}

uint64_t bp_parts_sweep(struct bp_region *region, const uint64_t *dead)
{
	uint64_t freed_bytes = 0;

	for (uint32_t i = 0, end = entries_end(region); i < end; i++) {
		const uint64_t seen = atomic_load(&bp_part_table(region)->entries[i].carrier);

		/*
		 * An entry that names a free slot was left under a daemon without this table, which
		 * swept that client.
		 */
		if (seen >= BP_CLIENT_SLOTS ? is_freed(region, seen)
					    : seen && dead &&
						      (bp_bitmap_test(dead, seen) ||
						       !atomic_load(&region->clients[seen].token)))
			freed_bytes += collect(region, i, seen);
	}
	return freed_bytes;
}

uint64_t bp_parts_collect(struct bp_region *region)
{
	return bp_parts_sweep(region, NULL);
}
