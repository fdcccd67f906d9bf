/* `bufpool check` can fail: each kind of structure is damaged in turn, and it names the damage. */
#include <stdio.h>
#include <string.h>

#include "shm/alloc/waiters.h"
#include "shm/region/clients.h"
#include "shm/share/cells.h"
#include "tests/crash/checker.h"

/* The check looks at a fault for half a second, so several pools are checked at once. */
#define N_AT_ONCE 12U

/* Some bits to flip, and what the check must then say. */
struct damage {
	volatile void *at;
	size_t size;
	uint64_t bits;
	const char *finding;
};

#define DAMAGE(field, bits, finding) \
	{ \
		&(field), sizeof(field), (bits), (finding) \
	}
#define N_DAMAGES 38U

/* In a pool that the checker has prepared. */
static struct damage choose(const struct worker *checker, unsigned number)
{
	struct bp_region *region = &checker->pool->region;
	const uint64_t slot_index = bp_handle_index(checker->ledger->shown[0]);
	const uint64_t shared_index = bp_handle_index(worker_top(checker));
	const struct bp_place slot = bp_index_place(region, slot_index);
	const uint32_t huge =
		bp_index_place(region, bp_handle_index(checker->ledger->shown[2])).chunk;
	const unsigned me = bp_token_slot(region->token), nobody = 100;
	struct bp_record *record = &region->records[slot_index];
	struct bp_record *run = &region->records[bp_handle_index(checker->ledger->shown[1])];
	struct bp_page *page = bp_place_page(region, slot);
	struct bp_chunk *chunk = &region->chunks[slot.chunk];
	struct bp_arena *arena = &region->arenas[bp_chunk_arena(region, slot.chunk)];
	uint64_t cell = 0;

	test_true(bp_cells_find(region, shared_index, 0, 0, &cell));

	const struct damage damages[] = {
		DAMAGE(region->header->n_names, 1U << 20, "a table's length"),
		DAMAGE(region->clients[me].token, 64, "its token is another slot's"),
		DAMAGE(region->clients[me].flags, BP_CLIENT_EMPTY, "flagged as empty"),
		DAMAGE(bp_waiters(region)->n_entries, 1U << 20, "the queue's length"),
		DAMAGE(region->bindings[0], 1, "gone, but bound to arena 0"),

		DAMAGE(chunk->owner, 1U << 20, "is not possible here"),
		DAMAGE(region->used_chunks[0], 1U << slot.chunk, "the map of used chunks"),
		DAMAGE(region->record_limits[slot.chunk], 1, "its record limit is wrong"),
		DAMAGE(region->chunks[huge].huge_size, 1U << 30, "a huge buffer's size is wrong"),
		DAMAGE(region->chunks[huge + 1].owner, BP_CHUNK_TAIL, "a huge buffer lacks chunks"),
		DAMAGE(chunk->owner, chunk->owner ^ BP_CHUNK_HUGE, "holds no huge buffer"),

		DAMAGE(arena->lists[chunk->list].first, 1U << 20, "has a bad link"),
		DAMAGE(arena->lists[chunk->list].first, arena->lists[chunk->list].first,
		       "its chunk lists miss a chunk"),
		DAMAGE(chunk->links[BP_BY_USAGE].previous, 1U << 20, "has a bad link"),
		DAMAGE(chunk->list, 64, "does not belong in chunk list"),
		DAMAGE(chunk->n_free_pages, 64, "its count of free pages is wrong"),
		DAMAGE(bp_chunk_metadata(region, slot.chunk)[1], 1, "the memory map and the pages"),

		DAMAGE(arena->subpages[record->size_class], 1U << 20, "the subpage list of class"),
		DAMAGE(page->next, 1U << 20, "the subpage list of class"),
		DAMAGE(page->n_free, 1024, "the subpage's counts are wrong"),
		DAMAGE(page->n_records, page->n_records ^ 1U, "fewer records than slots"),
		DAMAGE(*bp_place_bitmap(region, slot), 1U << slot.slot,
		       "the bitmap and the record"),

		DAMAGE(record->size_class, 1, "a record not of its page's class"),
		DAMAGE(record->size, 1U << 20, "a size beyond its capacity"),
		DAMAGE(record->word, bp_slot_bits(me ^ nobody), "is held by no client"),
		DAMAGE(record->word, BP_COUNT_MAX + 1, "an impossible count"),
		DAMAGE(record->word, region->slot_bits | BP_WORD_SHARED | BP_FORM_ENDING,
		       "is live, but nobody holds it"),
		DAMAGE(run->word, region->slot_bits | 1, "a run with no buffer"),

		DAMAGE(region->cells[cell], BP_WORD_SHARED, "a state that no cell has"),
		DAMAGE(region->records[shared_index].n_probes, 1, "does not know of it"),

		DAMAGE(region->channels[0].capacity, 1U << 20, "state or capacity is out of range"),
		DAMAGE(region->channels[0].head, 2, "its ring disagrees"),
		DAMAGE(region->channels[0].tail, 64, "its ring disagrees"),
		DAMAGE(region->channels[0].openers[nobody / 64], 1, "which is gone"),
		DAMAGE(region->rings[1], 1, "is missing from its channel"),

		DAMAGE(region->names[0].name[0], 1, "its hash is wrong"),
		DAMAGE(region->names[0].word_id, 1, "points at no named buffer"),
		DAMAGE(region->names[0].word_id, region->names[0].word_id, "has lost its name"),
	};
	static_assert(BP_ARRAY_SIZE(damages) == N_DAMAGES, "each gets its turn");
	return damages[number];
}

static void flip(const struct damage *damage)
{
	for (size_t i = 0; i < damage->size; i++) {
		const size_t at =
			__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? i : damage->size - 1 - i;

		((volatile uint8_t *)damage->at)[at] ^= (uint8_t)(damage->bits >> 8 * i);
	}
}

struct turn {
	struct fixture *fixture;
	unsigned number;
};

/* In a child, with a pool and a ledger of its own. */
static int damage_and_check(void *argument)
{
	const struct turn *turn = argument;
	struct fixture *fixture = turn->fixture;
	struct test_daemon *daemon = fixture->daemon;
	struct worker checker;
	char output[16384];

	(void)snprintf(daemon->socket, sizeof(daemon->socket), "%s/%u", daemon->dir, turn->number);
	fixture_new_record(fixture, sizeof(struct ledger));
	fixture_start(fixture);
	worker_init(&checker, fixture, test_connect(daemon), 0);
	checker_prepare(&checker);

	/* With nothing left to free, the daemon's decay has no cause to mend anything. */
	test_ok(bp_trim(checker.pool));
	test_check(daemon);

	const struct damage damage = choose(&checker, turn->number);
	flip(&damage);
	if (test_tool(daemon, output, sizeof(output), "check", NULL) != 1 ||
	    !strstr(output, damage.finding))
		test_fail("damage %u: wanted status 1 and \"%s\", not: %s", turn->number,
			  damage.finding, output);
	fixture_kill(fixture);
	return EXIT_SUCCESS;
}

CRASH_TEST(test_check_names_each_kind_of_damage)
{
	pid_t pids[N_DAMAGES];

	for (unsigned i = 0; i < N_DAMAGES + N_AT_ONCE; i++) {
		if (i >= N_AT_ONCE)
			test_join(pids[i - N_AT_ONCE]);
		if (i < N_DAMAGES)
			pids[i] = test_fork(damage_and_check, &(struct turn){ fixture, i });
	}
}
