#include "tests/step/recycle.h"

#include "client/alloc/alloc.h"
#include "client/alloc/quota.h"
#include "client/uplink/uplink.h"
#include "shm/alloc/huge.h"
#include "shm/alloc/reclaim.h"
#include "shm/cache/counts.h"
#include "shm/region/buffer.h"

#define CANARY_MARK 1000
#define VICTIM_MARK 999
#define NO_PLACE UINT32_MAX
/* No chunk has this owner. The daemon passes over such a place, since it is not marked as used. */
#define FENCE 100U

/* Two of these fill a page, so the second has the record that a huge buffer has. */
#define HALF_PAGE_BYTES 4096
#define FILLERS_MAX (16 * STEP_CHUNK_BYTES / HALF_PAGE_BYTES)
#define UNUSUAL_BYTES 208

/* The sizes that the cases use, so that canaries land where the victim's buffers were. */
static const size_t usual_sizes[] = { STEP_BUFFER_BYTES, STEP_BUFFER_BYTES, STEP_BUFFER_BYTES,
				      STEP_BUFFER_BYTES, HALF_PAGE_BYTES,   32768 };

/* Canaries are shared, so that they also use the cells that the victim's buffers had. */
static void add_canary(struct step_trial *trial, struct step_canaries *canaries, bp_pool *holder,
		       bp_handle handle)
{
	struct bp_buf buf;

	test_true(canaries->n < STEP_CANARIES_MAX);
	test_ok(bp_retain(holder == trial->rival ? trial->other : trial->rival, handle, &buf));
	step_set_mark(&buf, CANARY_MARK + canaries->n);
	canaries->handles[canaries->n++] = handle;
}

/* Allocates without the daemon, and without waiting for a lock. 0 if that cannot be done. */
static bp_handle grab(bp_pool *pool, size_t size)
{
	struct bp_region *region = &pool->region;
	const unsigned size_class = bp_class_of(&region->classes, size);
	struct bp_cached cached = { 0 };
	struct bp_locked locked;

	if (size_class == 0 && !bp_huge_reuse(region, size, &cached.handle))
		return 0;
	for (uint32_t arena = 0; !cached.handle && arena < region->n_arenas; arena++) {
		if (bp_arena_lock(&locked, region, arena, BP_WAIT_SPIN) < 0)
			continue;
		if (bp_arena_take(&locked, size_class, BP_REACH_ALL, &cached, 1) == 1)
			test_true(bp_buffer_claim(region, cached.handle));
		bp_arena_unlock(&locked);
	}
	if (!cached.handle)
		return 0;

	const uint64_t index = bp_handle_index(cached.handle);
	bp_buffer_set_size(region, index, size);
	bp_count_allocation(bp_counts_of(region, index));
	bp_pool_charge(pool, (int64_t)bp_buffer_capacity(region, index));
	return cached.handle;
}

static void place_canary(struct step_trial *trial, struct step_canaries *canaries, size_t size)
{
	bp_pool *holder = canaries->n % 2 ? trial->other : trial->rival;
	const bp_handle handle =
		trial->daemon_is_victim ? grab(holder, size) : step_make_sized(holder, size, 1);

	if (handle)
		add_canary(trial, canaries, holder, handle);
}

/* Leaves the daemon only this place for its next commit or, with NO_PLACE, all of them again. */
static void fence_all_but(const struct bp_region *region, uint32_t place)
{
	for (uint32_t chunk = 0; chunk < region->n_chunks; chunk++) {
		if (place == NO_PLACE)
			bp_cas32(&region->chunks[chunk].owner, FENCE, BP_CHUNK_VACANT);
		else if (chunk != place && !bp_bits_test(region->used_chunks, chunk))
			bp_cas32(&region->chunks[chunk].owner, BP_CHUNK_VACANT, FENCE);
	}
}

/* The rival fills the pool until it has the record that the huge buffer had; or 0. */
static bp_handle turn_into_chunk(bp_pool *rival, uint32_t place)
{
	static bp_handle fillers[FILLERS_MAX];
	bp_handle found = 0;
	struct bp_buf buf;
	size_t n = 0;

	fence_all_but(&rival->region, place);
	while (!found && n < FILLERS_MAX && bp_alloc(rival, HALF_PAGE_BYTES, &buf) == 0) {
		if (bp_handle_index(buf.handle) == bp_huge_index(&rival->region, place))
			found = buf.handle;
		else
			fillers[n++] = buf.handle;
	}
	fence_all_but(&rival->region, NO_PLACE);
	test_ok(bp_release_batch(rival, fillers, n));
	return found;
}

/* 0 if the place is not vacant, or the budget has no room. */
static bp_handle turn_into_huge(bp_pool *rival, uint32_t place)
{
	struct bp_buf buf = { 0 };

	if (bp_chunk_owner(&rival->region, place) != BP_CHUNK_VACANT)
		return 0;
	fence_all_but(&rival->region, place);
	bp_alloc_unpooled(rival, HALF_PAGE_BYTES, &buf, NULL);
	fence_all_but(&rival->region, NO_PLACE);
	return buf.handle;
}

/* The last place with a huge buffer that is not live, or with a chunk of an arena. */
static uint32_t find_place(const struct bp_region *region, bool huge)
{
	uint32_t place = NO_PLACE;

	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks) {
		const uint64_t word = bp_huge_word(region, chunk);

		if (huge ? word && !bp_word_is_live(word)
			 : bp_chunk_arena(region, chunk) < region->n_arenas)
			place = chunk;
	}
	return place;
}

static void trim_and_swap_places(struct step_trial *trial, struct step_canaries *canaries)
{
	const struct bp_region *region = &trial->rival->region;
	const uint32_t of_huge = find_place(region, true), of_chunk = find_place(region, false);
	bp_handle handle = 0;

	/* The daemon takes an unclaimed huge buffer back only after a while, which this skips. */
	if (of_huge != NO_PLACE && bp_word_state(bp_huge_word(region, of_huge)) == BP_STATE_CACHED)
		region->chunks[of_huge].granted_ns = 0;

	/* A take of all caches warns the victim, so a huge buffer mostly goes without one. */
	if (of_huge != NO_PLACE && (trial->random >> 24) % 4 != 0)
		test_ok(bp_uplink_trim(trial->rival->link));
	else
		test_ok(bp_trim(trial->rival));

	if (of_huge != NO_PLACE && bp_chunk_owner(region, of_huge) == BP_CHUNK_VACANT)
		handle = turn_into_chunk(trial->rival, of_huge);
	if (handle && (trial->random >> 8) % 3 == 0) {
		test_ok(bp_release(trial->rival, handle));
		test_ok(bp_trim(trial->rival));
		handle = turn_into_huge(trial->rival, of_huge);
	}
	if (!handle && of_chunk != NO_PLACE)
		handle = turn_into_huge(trial->rival, of_chunk);
	if (handle)
		add_canary(trial, canaries, trial->rival, handle);
}

void step_recycle_memory(struct step_trial *trial, struct step_canaries *canaries)
{
	if (trial->daemon_is_victim)
		bp_reclaim(&trial->rival->region, BP_WAIT_PROBE);
	else
		trim_and_swap_places(trial, canaries);

	/* The first class to be asked for gets the page that has just been freed. */
	for (unsigned i = 0; i < 4 && (trial->random >> 16) % 2; i++)
		place_canary(trial, canaries, UNUSUAL_BYTES);
	for (size_t i = 0; i < BP_ARRAY_SIZE(usual_sizes); i++)
		place_canary(trial, canaries, usual_sizes[i]);

	/* The daemon may be about to return this spare chunk, or this released huge buffer. */
	if (trial->daemon_is_victim) {
		place_canary(trial, canaries, STEP_CHUNK_BYTES);
		place_canary(trial, canaries, 2 * STEP_CHUNK_BYTES);
	}
}

void step_consume_canaries(struct step_trial *trial, const struct step_canaries *canaries)
{
	for (size_t i = 0; i < canaries->n; i++) {
		test_ok(bp_release(trial->rival, canaries->handles[i]));
		test_equal(step_consume(trial->other, canaries->handles[i]), CANARY_MARK + i);
	}
}

void step_use_caches(bp_pool *pool)
{
	static const size_t sizes[] = { STEP_BUFFER_BYTES, UNUSUAL_BYTES, HALF_PAGE_BYTES };

	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++)
		test_equal(step_consume(pool, step_make_sized(pool, sizes[i], VICTIM_MARK)),
			   VICTIM_MARK);
}
