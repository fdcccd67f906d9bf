#include "shm/message/backlogs.h"

#include "shm/message/topic.h"
#include "shm/region/memory-table.h"
#include "shm/share/walk.h"

/* Bounds the retries, since publishers may fill the backlogs as fast as they are dropped. */
#define ROUNDS_MAX 64U

/* A topic's messages at positions `from` to `to` - 1, which only lossy subscribers need. */
struct backlog {
	uint64_t from, to;
	uint64_t weight; /* bytes or messages */
};

static struct backlog find_backlog(const struct bp_topic_view *topic, bool by_bytes)
{
	const uint64_t head = atomic_load(&topic->base.entry->head), tail = bp_topic_tail(topic);
	const uint64_t n_kept = BP_MAX(atomic_load(&topic->base.state->history), 1);

	if (tail <= head + n_kept)
		return (struct backlog){ 0 };

	const uint64_t lossless = bp_topic_lossless_from(topic, head, tail);
	const uint64_t to = BP_MIN(tail - n_kept, lossless);
	if (to <= head)
		return (struct backlog){ 0 };
	return (struct backlog){ head, to, by_bytes ? bp_topic_bytes(topic, head, to) : to - head };
}

static bool could_fit(const struct bp_region *region, uint64_t wanted_bytes, uint64_t backlog_bytes)
{
	const uint64_t budget_bytes = bp_region_budget(region);
	struct bp_totals totals;

	if (wanted_bytes > budget_bytes)
		return false;
	bp_walk_totals(region, &totals);
	return totals.live_bytes + wanted_bytes <= budget_bytes + backlog_bytes;
}

bool bp_backlogs_drop(struct bp_region *region, uint64_t wanted_bytes, unsigned *n_rounds)
{
	const bool by_bytes = wanted_bytes != BP_BACKLOGS_FOR_ENVELOPE;
	struct bp_topic_view topic;
	uint64_t heaviest = 0, total = 0;

	bp_topics_foreach(&topic, region) {
		const uint64_t weight = find_backlog(&topic, by_bytes).weight;

		heaviest = BP_MAX(heaviest, weight);
		total += weight;
	}
	if (heaviest == 0 || *n_rounds == ROUNDS_MAX ||
	    (by_bytes && !could_fit(region, wanted_bytes, total)))
		return false;

	++*n_rounds;
	bp_topics_foreach(&topic, region) {
		const struct backlog backlog = find_backlog(&topic, by_bytes);

		if (backlog.weight > heaviest / 2)
			bp_topic_truncate_range(&topic, backlog.from,
						backlog.to - (backlog.to - backlog.from) / 2);
	}
	return true;
}
