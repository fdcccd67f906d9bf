/* The mixed workload: every kind of call, on buffers of every kind. */
#include "tests/crash/actor.h"

#define HAND_MAX 24U

static const char *const passing_names[] = { "one", "two", "three" };

static size_t below(struct actor *actor, size_t limit)
{
	return test_random(&actor->random) % limit;
}

static const char *any_name(struct actor *actor)
{
	return passing_names[below(actor, BP_ARRAY_SIZE(passing_names))];
}

static _Atomic bp_handle *any_notice(struct actor *actor)
{
	return &actor->ledger->board[below(actor, BP_ARRAY_SIZE(actor->ledger->board))];
}

/* Log-uniform up to a chunk, and now and then huge. */
static size_t any_size(struct actor *actor)
{
	if (!actor->no_huge && below(actor, 64) == 0)
		return STAGE_CHUNK_BYTES + 1 + below(actor, 2 * STAGE_CHUNK_BYTES);

	const size_t least = (size_t)ACTOR_SIZE_MIN
			     << below(actor, bp_log2(STAGE_CHUNK_BYTES / ACTOR_SIZE_MIN));
	return least + below(actor, least + 1);
}

static void take(struct actor *actor)
{
	const size_t dice = below(actor, 100);

	if (dice < 50) {
		if (actor_alloc(actor, any_size(actor)) && dice < 25)
			*any_notice(actor) = actor_top(actor);
	} else if (dice < 65) {
		actor_retain(actor, *any_notice(actor));
	} else if (dice < 70 && actor->n_cards > 0) {
		test_true(actor_retain(actor, actor_top(actor)));
	} else if (dice < 90) {
		actor_receive(actor, 1 + below(actor, 2), 0);
	} else if (dice < 95) {
		test_true(actor_get(actor, ACTOR_LASTING_NAME));
	} else {
		actor_get(actor, any_name(actor));
	}
}

static void give(struct actor *actor)
{
	struct card *chosen = &actor->hand[below(actor, actor->n_cards)];
	const struct card top = actor->hand[actor->n_cards - 1];
	const size_t dice = below(actor, 100);

	actor->hand[actor->n_cards - 1] = *chosen;
	*chosen = top;
	if (dice < 58)
		actor_release(actor);
	else if (dice < 85)
		actor_send(actor, 1 + below(actor, 3));
	else if (dice < 89)
		actor_put(actor, ACTOR_LASTING_NAME);
	else if (dice < 93)
		actor_put(actor, any_name(actor));
	else if (dice < 95)
		actor_remove(actor, any_name(actor));
	else if (dice < 98)
		actor_waste(actor);
	else
		actor_remove_waste(actor);
}

void actor_improvise(struct actor *actor)
{
	if (below(actor, HAND_MAX) >= actor->n_cards)
		take(actor);
	else
		give(actor);
}
