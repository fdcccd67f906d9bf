#include "client/io/order.h"

#include "util/util.h"

int bp_order_init(struct bp_order *order, uint32_t max_turns)
{
	/* Descriptors are small and dense, so with two buckets each they need no hashing. */
	const uint32_t n_buckets = 2U << bp_log2_up(max_turns);

	order->mask = n_buckets - 1;
	order->buckets = calloc(n_buckets, sizeof(struct bp_turn *));
	return order->buckets ? 0 : -ENOMEM;
}

void bp_order_fini(struct bp_order *order)
{
	free(order->buckets);
}

static struct bp_turn **find_front(struct bp_order *order, uint32_t stream)
{
	struct bp_turn **link = &order->buckets[stream & order->mask];

	while (*link && (*link)->stream != stream)
		link = &(*link)->next_in_bucket;
	return link;
}

bool bp_order_join(struct bp_order *order, struct bp_turn *turn, int fd, bool outgoing)
{
	*turn = (struct bp_turn){ .stream = (uint32_t)fd << 1 | outgoing, .last = turn };

	struct bp_turn **link = find_front(order, turn->stream);
	struct bp_turn *front = *link;

	if (!front) {
		*link = turn;
		return true;
	}
	front->last->behind = turn;
	front->last = turn;
	return false;
}

struct bp_turn *bp_order_leave(struct bp_order *order, struct bp_turn *turn)
{
	struct bp_turn **link = find_front(order, turn->stream);
	struct bp_turn *front = *link;

	if (front == turn) {
		struct bp_turn *heir = turn->behind;

		if (heir) {
			heir->last = turn->last;
			heir->next_in_bucket = turn->next_in_bucket;
		}
		*link = heir ? heir : turn->next_in_bucket;
		return heir;
	}
	for (struct bp_turn *ahead = front; ahead; ahead = ahead->behind) {
		if (ahead->behind != turn)
			continue;
		ahead->behind = turn->behind;
		if (front->last == turn)
			front->last = ahead;
		break;
	}
	return NULL;
}
