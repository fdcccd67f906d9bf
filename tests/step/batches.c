/* bp_alloc_batch() and bp_release_batch(), and the hand-back from a consumer to its producer. */
#include "client/core/pool.h"
#include "shm/alloc/reclaim.h"
#include "tests/harness/raw.h"
#include "tests/step/step.h"

#define N 4

static void alloc_batch(struct step_trial *trial)
{
	struct bp_buf bufs[N];

	/* Some come from the cache, and the rest from a refill. */
	step_consume(trial->own, step_make(trial->own, 1));
	test_ok(STEP(trial, bp_alloc_batch(trial->own, STEP_BUFFER_BYTES, bufs, N)));
	for (uint64_t i = 0; i < N; i++)
		step_set_mark(&bufs[i], i + 1);
	for (uint64_t i = 0; i < N; i++)
		test_equal(step_consume(trial->own, bufs[i].handle), i + 1);
}
STEP_CASE(alloc_batch, .victim = alloc_batch);
STEP_CASE(alloc_batch_under_a_quota, .victim = alloc_batch, .option = "--quota=1M");

static void rival_sends(struct step_trial *trial)
{
	test_ok(bp_channel_open(trial->rival, "c", N, &trial->channel));
	for (uint64_t i = 0; i < N; i++)
		test_ok(bp_send(trial->channel, step_make(trial->rival, i + 1), 0));
}

/* With bins of two buffers, the third release hands the first back. */
static void release_received(struct step_trial *trial)
{
	bp_channel *channel = NULL;
	struct bp_buf bufs[N];
	size_t n = 0;

	test_ok(bp_channel_open(trial->own, "c", N, &channel));
	test_ok(bp_recv_batch(channel, bufs, N, &n, 0));
	step_consume(trial->own, step_make(trial->own, 1));
	for (size_t i = 0; i < N; i++)
		trial->handles[i] = bufs[i].handle;
	test_ok(STEP(trial, bp_release_batch(trial->own, trial->handles, N)));
}

static void rival_allocates(struct step_trial *trial)
{
	for (uint64_t i = 0; i < N; i++)
		trial->values[i] = step_make(trial->rival, 100 + i);
}

static void rivals_buffers_are_whole(struct step_trial *trial)
{
	for (uint64_t i = 0; i < N; i++)
		test_equal(step_consume(trial->rival, trial->values[i]), 100 + i);
	bp_channel_close(trial->channel);
	test_ok(bp_channel_remove(trial->rival, "c"));
}
STEP_CASE(release_batch_and_hand_back, .prepare = rival_sends, .victim = release_received,
	  .race = rival_allocates, .verify = rivals_buffers_are_whole,
	  .option = "--cache-buffers=2");

static void alloc_cached(struct step_trial *trial)
{
	struct bp_buf buf;

	step_consume(trial->own, step_make(trial->own, 1));
	test_ok(STEP(trial, bp_alloc(trial->own, STEP_BUFFER_BYTES, &buf)));
	step_set_mark(&buf, 2);
	test_equal(step_consume(trial->own, buf.handle), 2);
}

/* It takes as 0.1 does: with a view of the region that has no extension, and so sees no hazard. */
static void older_client_takes(struct step_trial *trial)
{
	struct bp_region *region = &trial->other->region;
	const struct bp_extension extension = region->extension;
	struct raw_client older;

	test_ok(raw_attach(trial->daemon, &older));
	region->extension = (struct bp_extension){ 0 };
	bp_reclaim(region, BP_WAIT_PROBE);
	region->extension = extension;
	raw_close(&older);
	test_ok(bp_pool_await_sweep(trial->other));
}
STEP_CASE(alloc_while_an_older_client_comes, .victim = alloc_cached, .race = older_client_takes);
