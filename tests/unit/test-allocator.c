/* The allocator against a simple model: a list of the byte ranges that are in use. */
#include <string.h>

#include "shm/alloc/arena.h"
#include "shm/alloc/reclaim.h"
#include "shm/share/ref.h"
#include "tests/unit/fixture.h"

#define LIVE_MAX 300U

struct model {
	struct bp_buffer live[LIVE_MAX];
	unsigned n;
	uint64_t bytes;
	uint64_t random;
};

static uint64_t log_uniform(struct model *model, uint64_t most)
{
	const uint64_t limit = UINT64_C(2) << test_random(&model->random) % bp_log2(most);

	return 1 + test_random(&model->random) % limit;
}

static void step_alloc(struct fixture *f, struct model *model)
{
	const uint64_t size = log_uniform(model, 2 * bp_chunk_bytes(&f->region));
	struct bp_buffer fresh;

	const int r = bp_private_alloc(&f->committer, size, &fresh);
	if (r == -ENOMEM) {
		const uint64_t needed =
			BP_MAX(bp_huge_capacity(&f->region, size), bp_chunk_bytes(&f->region));

		test_true(f->committer.committed_bytes + needed >
			  f->region.identity.shape.budget_bytes);
		return;
	}
	test_ok(r);
	test_equal(fresh.size, size);
	test_between(fresh.capacity, size, BP_MAX(2 * size - 1, 16));
	test_equal((uintptr_t)fresh.data % (fresh.capacity >= 4096 ? 4096 : 16), 0);
	for (const struct bp_buffer *old = model->live; old < model->live + model->n; old++)
		test_true(fresh.data + fresh.capacity <= old->data ||
			  old->data + old->capacity <= fresh.data);

	test_fill(fresh.data + fresh.capacity - 16, 16, fresh.handle);
	model->live[model->n++] = fresh;
	model->bytes += fresh.capacity;
}

static void step_free(struct fixture *f, struct model *model)
{
	const unsigned i = (unsigned)(test_random(&model->random) % model->n);
	const struct bp_buffer old = model->live[i];

	test_true(test_verify(old.data + old.capacity - 16, 16, old.handle));
	test_ok(bp_private_free(&f->committer, old.handle));
	test_equal(bp_private_free(&f->committer, old.handle), -ESTALE);
	model->live[i] = model->live[--model->n];
	model->bytes -= old.capacity;
}

static void run_model(enum bp_policy policy, uint32_t page_bytes, uint32_t max_order,
		      unsigned n_steps)
{
	static struct model model;
	struct fixture f;

	model = (struct model){ .random = test_seed() };
	fixture_init(&f, policy, page_bytes, max_order, 12);
	for (unsigned step = 0; step < n_steps || model.n > 0; step++) {
		const unsigned percent_allocs = step >= n_steps ? 0 : step / 300 % 2 ? 35 : 70;

		if (model.n == 0 ||
		    (model.n < LIVE_MAX && test_random(&model.random) % 100 < percent_allocs))
			step_alloc(&f, &model);
		else
			step_free(&f, &model);

		/* Now and then, all that is derived is rebuilt from the records. */
		if (step % 97 == 0)
			f.region.arenas[0].unsound = 1;
		assert_sound(&f);

		const struct bp_totals totals = totals_of(&f);
		test_equal(totals.live_buffers, model.n);
		test_equal(totals.live_bytes, model.bytes);
		test_equal(totals.committed_bytes, f.committer.committed_bytes);
	}

	/* Everything has merged: no chunk is left, and each can be had whole. */
	bp_reclaim(&f.region, BP_WAIT_PROBE);
	bp_committer_shrink(&f.committer, 0, 0);
	test_equal(f.committer.committed_bytes, 0);
	for (unsigned i = 0; i < 12; i++)
		must_alloc(&f, bp_chunk_bytes(&f.region));
	test_equal(f.region.header->counters.n_damages, 0);
	bp_region_unmap(&f.region);
}

TEST(test_random_steps_agree_with_the_model)
{
	for (enum bp_policy policy = BP_POLICY_BUDDY; policy <= BP_POLICY_PACKED; policy++) {
		run_model(policy, 4096, 0, 600);
		run_model(policy, 4096, 6, 1500);
		run_model(policy, 8192, 11, 300);
		run_model(policy, 65536, 3, 300);
	}
}

TEST(test_packed_commits_at_most_a_quarter_more_under_churn)
{
	static struct bp_buffer live[4096];
	uint64_t random = test_seed(), bytes = 0, peak_bytes = 0, peak_committed_bytes = 0;
	struct fixture f;

	fixture_init(&f, BP_POLICY_PACKED, 8192, 11, 128);
	for (size_t step = 0; step < 50000; step++) {
		const size_t n = BP_ARRAY_SIZE(live);
		struct bp_buffer *buffer = &live[step < n ? step : test_random(&random) % n];
		const uint64_t least = BP_KIB << test_random(&random) % 10;

		if (step >= n)
			test_ok(bp_private_free(&f.committer, buffer->handle));
		bytes -= buffer->size;
		*buffer = must_alloc(&f, least + test_random(&random) % least);
		bytes += buffer->size;
		peak_bytes = BP_MAX(peak_bytes, bytes);
		peak_committed_bytes = BP_MAX(peak_committed_bytes, f.committer.committed_bytes);
	}
	test_between(peak_committed_bytes, peak_bytes, peak_bytes * 5 / 4);
	bp_region_unmap(&f.region);
}

TEST(test_generations_outlast_recutting_and_return)
{
	static const uint64_t sizes[] = { 16, 4096, 48, 64 * BP_KIB, 100 * BP_KIB };
	uint64_t old[100];
	struct fixture f;

	fixture_init(&f, BP_POLICY_BUDDY, 4096, 4, 2);
	for (size_t i = 0; i < BP_ARRAY_SIZE(old); i++) {
		old[i] = must_alloc(&f, sizes[i % BP_ARRAY_SIZE(sizes)]).handle;
		for (size_t j = 0; j < i; j++)
			test_equal(bp_ref_check(&f.region, old[j]), -ESTALE);
		test_ok(bp_private_free(&f.committer, old[i]));
		bp_reclaim(&f.region, BP_WAIT_PROBE);
		if (i % 3 == 0)
			bp_committer_shrink(&f.committer, 0, 0);
	}
	test_true(f.region.header->counters.n_returns > 30);
	bp_region_unmap(&f.region);
}

TEST(test_generation_wraps_past_zero)
{
	struct fixture f;

	fixture_init(&f, BP_POLICY_BUDDY, 4096, 4, 1);
	f.region.chunks[0].next_first_generation = BP_GENERATION_MASK;

	const uint64_t last = must_alloc(&f, 4096).handle;
	test_equal(last >> BP_TAG_SHIFT, BP_GENERATION_MASK);
	test_ok(bp_private_free(&f.committer, last));
	test_equal(must_alloc(&f, 4096).handle >> BP_TAG_SHIFT, 1);
	bp_region_unmap(&f.region);
}

TEST(test_no_single_bit_of_a_handle_is_ignored)
{
	static const uint64_t sizes[] = { 16, 8192, 64 * BP_KIB, 100 * BP_KIB };
	struct fixture f;

	for (size_t i = 0; i < BP_ARRAY_SIZE(sizes); i++) {
		fixture_init(&f, BP_POLICY_BUDDY, 4096, 4, 2);

		const uint64_t handle = must_alloc(&f, sizes[i]).handle;
		for (unsigned bit = 0; bit < 64; bit++)
			test_equal(bp_private_free(&f.committer, handle ^ UINT64_C(1) << bit),
				   -ESTALE);
		test_ok(bp_private_free(&f.committer, handle));
		bp_region_unmap(&f.region);
	}
}

TEST(test_skipped_list_serves_before_failing)
{
	struct fixture f;

	fixture_init(&f, BP_POLICY_BUDDY, 4096, 6, 1);
	test_ok(bp_private_free(&f.committer, must_alloc(&f, 4096).handle));
	test_equal(f.region.chunks[0].list, BP_QINIT);
	test_same(must_alloc(&f, bp_chunk_bytes(&f.region)).data, f.region.data);
	bp_region_unmap(&f.region);
}

TEST(test_release_does_not_wait_for_the_lock)
{
	struct bp_cached freed = { 0 };
	struct bp_locked locked;
	struct fixture f;

	fixture_init(&f, BP_POLICY_BUDDY, 4096, 6, 1);

	const struct bp_buffer first = must_alloc(&f, 4096);
	test_ok(bp_arena_lock(&locked, &f.region, 0, BP_WAIT_SPIN));
	test_ok(bp_ref_release(&f.region, first.handle, &(struct bp_effect){ 0 }, &freed.handle));
	bp_arena_give(&f.region, 0, &freed, 1);
	test_equal(f.region.chunks[0].n_free_pages, 63);
	bp_arena_unlock(&locked);

	test_same(must_alloc(&f, 4096).data, first.data);
	assert_sound(&f);
	bp_region_unmap(&f.region);
}

TEST(test_largest_pool_maps_and_reaches_its_top)
{
	struct fixture f;

#if defined(__SANITIZE_THREAD__)
	test_skip("ThreadSanitizer leaves too little address space");
#elif defined(TEST_EMULATED)
	test_skip("qemu-user would take tens of GiB to track a mapping of 9 TiB");
#endif
	fixture_init(&f, BP_POLICY_BUDDY, 8192, 11, 65536);

	const struct bp_buffer top = must_alloc(&f, 17 * BP_MIB);
	test_same(top.data, f.region.data + 1024 * BP_GIB - 32 * BP_MIB);
	test_ok(bp_private_free(&f.committer, top.handle));
	bp_region_unmap(&f.region);
}
