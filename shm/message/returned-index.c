#include "shm/message/returned-index.h"

#include "shm/sync/killpoint.h"

#define LEAF_SHIFT 4U
#define LEAF_WORDS (UINT64_C(1) << LEAF_SHIFT)
#define FAN_SHIFT 5U
#define FAN (1U << FAN_SHIFT)
#define SERIAL_ONE (UINT64_C(1) << FAN)
#define LEVELS_MAX 7U /* enough for the 2^37 word ids */

/* The index numbers all state words in one sequence: the records first, and then the cells. */
static uint64_t n_words(const struct bp_region *region)
{
	return region->n_records + ((uint64_t)region->n_chunks << region->cell_shift);
}

static uint64_t number_of(const struct bp_region *region, bp_word_id word_id)
{
	return (word_id & BP_INDEX_MASK) + (word_id & BP_WORD_ID_CELL ? region->n_records : 0);
}

/* Each child of a node at this level covers 2 to the power of this many words. */
static unsigned child_shift(unsigned level)
{
	return LEAF_SHIFT + FAN_SHIFT * level;
}

/* How many nodes one tree has at this level. */
static uint64_t n_nodes(const struct bp_region *region, unsigned level)
{
	return ((n_words(region) - 1) >> child_shift(level + 1)) + 1;
}

size_t bp_returned_index_bytes(const struct bp_region *region)
{
	size_t bytes = sizeof(struct bp_returned_index);

	for (unsigned level = 0; n_nodes(region, level) > 1; level++)
		bytes += BP_INDEX_TREES * n_nodes(region, level) * sizeof(uint64_t);
	return bytes;
}

/* One process's view of one tree. */
struct tree {
	const struct bp_region *region;
	uint32_t number;
	unsigned top; /* the root's level */
	_Atomic uint64_t *levels[LEVELS_MAX];
};

static void tree_init(struct tree *tree, const struct bp_region *region, uint32_t channel)
{
	struct bp_returned_index *index = bp_returned_index(region);
	_Atomic uint64_t *nodes = index->nodes;

	tree->region = region;
	tree->number = channel % BP_INDEX_TREES;
	tree->top = 0;
	for (uint64_t n; (n = n_nodes(region, tree->top)) > 1; nodes += BP_INDEX_TREES * n)
		tree->levels[tree->top++] = nodes + tree->number * n;
	tree->levels[tree->top] = &index->roots[tree->number];
}

/* These two give the node of a level that covers word `number`, and that word's bit in it. */
static _Atomic uint64_t *node_at(const struct tree *tree, unsigned level, uint64_t number)
{
	return &tree->levels[level][number >> child_shift(level + 1)];
}

static unsigned bit_at(unsigned level, uint64_t number)
{
	/* NOLINTNEXTLINE(clang-analyzer-core.*): `level` is below LEVELS_MAX */
	return (unsigned)(number >> child_shift(level)) % FAN;
}

static bool is_marked(const struct tree *tree, unsigned level, uint64_t number)
{
	return atomic_load(node_at(tree, level, number)) >> bit_at(level, number) & 1;
}

void bp_returned_index_mark(const struct bp_region *region, uint32_t channel, bp_word_id word_id)
{
	const uint64_t number = number_of(region, word_id);
	struct tree tree;

	if (!bp_returned_index(region))
		return;
	tree_init(&tree, region, channel);

	/* A node whose bit is set in its parent has been populated already. */
	for (unsigned level = tree.top; level > 0; level--) {
		if (!is_marked(&tree, level, number) &&
		    bp_region_populate(region, node_at(&tree, level - 1, number),
				       sizeof(uint64_t)) < 0) {
			atomic_store(&bp_returned_index(region)->is_incomplete, 1);
			return;
		}
	}
	for (unsigned level = 0; level <= tree.top; level++) {
		_Atomic uint64_t *node = node_at(&tree, level, number);
		const uint64_t bit = UINT64_C(1) << bit_at(level, number);
		uint64_t seen = atomic_load(node);

		while (!atomic_compare_exchange_weak(node, &seen, (seen | bit) + SERIAL_ONE))
			;
		BP_KILL_POINT("returned_index.marked");
	}
}

/* Reads word `number`, and returns whether it is a returned job that belongs in this tree. */
static inline bool read_job(const struct bp_region *region, uint32_t tree, uint64_t number,
			    struct bp_staged *job)
{
	const bool is_record = number < region->n_records;

	job->word_id = is_record ? number : BP_WORD_ID_CELL | (number - region->n_records);
	job->at = is_record && bp_record_exists(region, number) ? &region->records[number].word
								: bp_word_at(region, job->word_id);
	job->word = job->at ? atomic_load(job->at) : 0;
	return bp_word_is_returned(job->word) &&
	       bp_returned_channel(job->word) % BP_INDEX_TREES == tree;
}

/*
 * The first word from `number` on that may be a returned job, or else `end`, which is the end of
 * its leaf. This skips other records faster than read_job() would.
 */
static inline uint64_t skip_others(const struct bp_region *region, uint64_t number, uint64_t end)
{
	if (bp_record_exists(region, end - 1))
		while (number < end &&
		       !bp_word_is_returned(atomic_load(&region->records[number].word)))
			number++;
	return number;
}

/* Searches from word `*number` to the end of its leaf, and advances `*number`. */
static inline bool search_leaf(const struct tree *tree, uint64_t *number, bp_index_visit_fn *visit,
			       void *context)
{
	const uint64_t end = bp_align_up(*number + 1, LEAF_WORDS);
	struct bp_staged job;

	for (; (*number = skip_others(tree->region, *number, end)) < end; ++*number)
		if (read_job(tree->region, tree->number, *number, &job) && visit(context, &job))
			return true;
	return false;
}

static bool is_due(void *tree, const struct bp_staged *job)
{
	return bp_returned_is_due(((const struct tree *)tree)->region, job->word);
}

static bool leaf_is_empty(const struct tree *tree, uint64_t number)
{
	number &= ~(LEAF_WORDS - 1);
	return !search_leaf(tree, &number, is_due, (void *)tree);
}

/* Clears the bits above word `number`, from this level up, while their children are empty. */
static void prune(const struct tree *tree, unsigned level, uint64_t number)
{
	for (; level <= tree->top; level++) {
		_Atomic uint64_t *node = node_at(tree, level, number);
		const uint64_t seen = atomic_load(node);
		const uint64_t cleared = seen & ~(UINT64_C(1) << bit_at(level, number));

		if (level == 0 ? !leaf_is_empty(tree, number)
			       : (uint32_t)atomic_load(node_at(tree, level - 1, number)) != 0)
			return;
		BP_KILL_POINT("returned_index.pruning");
		if (!bp_cas(node, seen, cleared) || (uint32_t)cleared != 0)
			return;
	}
}

/* The first word from `number` on that lies in a marked leaf; `end` or more if there is none. */
static uint64_t next_marked(const struct tree *tree, uint64_t number, uint64_t end)
{
	for (unsigned level = tree->top; number < end;) {
		const uint32_t mask = (uint32_t)atomic_load(node_at(tree, level, number));
		const uint32_t rest = mask >> bit_at(level, number);

		if (!rest) {
			/* A process may have died half-way up its pruning. */
			if (!mask)
				prune(tree, level + 1, number);
			number = bp_align_up(number + 1, UINT64_C(1) << child_shift(level + 1));
			level = tree->top;
			continue;
		}
		if (!(rest & 1))
			number = ((number >> child_shift(level)) + (unsigned)__builtin_ctz(rest))
				 << child_shift(level);
		if (level-- == 0)
			break;
	}
	return number;
}

/*
 * Prefetches the records and notes of the marked leaf after that of word `number`. Scattered jobs
 * would otherwise each miss the CPU's caches twice.
 */
static void prefetch_next_leaf(const struct tree *tree, uint64_t number)
{
	const struct bp_region *region = tree->region;
	const uint64_t first = next_marked(tree, number + LEAF_WORDS, region->n_records);

	for (uint64_t i = first; first < region->n_records && i < first + LEAF_WORDS; i += 4) {
		bp_prefetch_for_write(&region->records[i]);
		bp_prefetch_for_write(&region->aux_records[i]);
	}
}

static bool search_range(const struct tree *tree, uint64_t *number, uint64_t end,
			 bp_index_visit_fn *visit, void *context)
{
	while ((*number = next_marked(tree, *number, end)) < end) {
		if (*number % LEAF_WORDS == 0)
			prefetch_next_leaf(tree, *number);
		if (search_leaf(tree, number, visit, context))
			return true;
		prune(tree, 0, *number - 1);
	}
	return false;
}

bool bp_returned_index_search(const struct bp_region *region, uint32_t channel, uint64_t *cursor,
			      bp_index_visit_fn *visit, void *context)
{
	const uint64_t end = n_words(region), start = *cursor < end ? *cursor : 0;
	struct tree tree;

	tree_init(&tree, region, channel);
	*cursor = start;
	if (search_range(&tree, cursor, end, visit, context))
		return true;

	*cursor = 0;
	return search_range(&tree, cursor, start, visit, context);
}

bool bp_returned_index_reaches(const struct bp_region *region, uint32_t channel, bp_word_id word_id)
{
	struct tree tree;

	tree_init(&tree, region, channel);
	for (unsigned level = tree.top + 1; level-- > 0;)
		if (!is_marked(&tree, level, number_of(region, word_id)))
			return false;
	return true;
}
