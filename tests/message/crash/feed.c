#include "tests/message/crash/feed.h"

#include <stdatomic.h>
#include <string.h>

#define FEED "feed"
#define BRIEF_FEED "brief feed"
#define CAPACITY 16U

static int subscribe(struct feed *feed, unsigned subscription, uint32_t flags)
{
	static const char *const names[FEED_SUBSCRIPTIONS] = { "first", "second" };

	return bp_endpoint_open(feed->pool, FEED,
				OPTIONS(BP_SUBSCRIBER, .flags = flags,
					.durable = names[subscription], .away_ms = UINT32_MAX),
				sizeof(struct bp_endpoint_options),
				&feed->subscribers[subscription]);
}

static bp_endpoint *publisher_of(struct feed *feed)
{
	if (!feed->publisher)
		feed->publisher = OPEN(feed->pool, FEED, BP_PUBLISHER, .capacity = CAPACITY);
	return feed->publisher;
}

void feed_create(struct feed *feed)
{
	publisher_of(feed);
	for (unsigned i = 0; i < FEED_SUBSCRIPTIONS; i++) {
		test_ok(subscribe(feed, i, 0));
		feed_leave(feed, i);
	}
}

bool feed_publish(struct feed *feed)
{
	bp_endpoint *publisher = publisher_of(feed);
	const uint32_t number = feed->journal->n_numbers++;

	if (number >= FEED_MAX)
		return false;

	const int r = parcel_put(feed->pool, publisher, number);
	test_true(r == 0 || r == -EAGAIN);
	feed->journal->entries[number].is_published = r == 0;
	return r == 0;
}

static void raise_to(_Atomic uint64_t *highest, uint64_t value)
{
	for (uint64_t seen = *highest; seen < value;)
		if (atomic_compare_exchange_strong(highest, &seen, value))
			return;
}

static void note_confirmed(const struct feed *feed, unsigned subscription)
{
	raise_to(&feed->journal->last_confirmed[subscription], feed->last_read[subscription]);
}

static void note_read(struct feed *feed, unsigned subscription, const struct bp_msg *msg)
{
	struct feed_journal *journal = feed->journal;
	const uint64_t number = parcel_number(feed->pool, msg),
		       last = feed->last_read[subscription];
	uint32_t agreed = 0;

	test_equal(msg->n_missed, 0);
	test_true(!last || msg->sequence == last + 1);
	test_between(msg->sequence, journal->last_confirmed[subscription] + 1,
		     journal->last_read[subscription] + 1);
	test_true(number < FEED_MAX);

	struct feed_entry *entry = &journal->entries[number];
	test_true(atomic_compare_exchange_strong(&entry->sequence, &agreed,
						 (uint32_t)msg->sequence) ||
		  agreed == msg->sequence);
	entry->readers |= (uint8_t)(1U << subscription);
	raise_to(&journal->last_read[subscription], msg->sequence);
	feed->last_read[subscription] = msg->sequence;
}

bool feed_read(struct feed *feed, unsigned subscription)
{
	struct bp_msg msg;

	if (!feed->subscribers[subscription]) {
		const int opened = subscribe(feed, subscription, BP_OPEN_EXISTING);

		if (opened == -EADDRINUSE)
			return false;
		test_ok(opened);
		feed->journal->n_resumed++;
	}

	const int r = bp_endpoint_recv(feed->subscribers[subscription], &msg, sizeof(msg), 0);
	note_confirmed(feed, subscription);
	if (r == -EAGAIN)
		return false;
	test_ok(r);
	note_read(feed, subscription, &msg);
	test_ok(bp_release(feed->pool, msg.buf.handle));
	return true;
}

void feed_leave(struct feed *feed, unsigned subscription)
{
	bp_endpoint_close(feed->subscribers[subscription]);
	note_confirmed(feed, subscription);
	feed->subscribers[subscription] = NULL;
	feed->last_read[subscription] = 0;
}

/* Others may take up or remove the subscription, or its topic, at any moment. */
void feed_subscribe_briefly(const struct feed *feed, bool removes_topic)
{
	bp_endpoint *publisher = OPEN(feed->pool, BRIEF_FEED, BP_PUBLISHER, .capacity = 4);

	int r = TRY_OPEN(feed->pool, BRIEF_FEED, BP_SUBSCRIBER, .durable = "brief");
	if (r == 0)
		r = parcel_put(feed->pool, publisher, 4);
	bp_endpoint_close(publisher);
	test_true(r == 0 || r == -EADDRINUSE || r == -EAGAIN || r == -EPIPE);

	r = removes_topic ? bp_topic_remove(feed->pool, BRIEF_FEED)
			  : bp_subscription_remove(feed->pool, BRIEF_FEED, "brief");
	test_true(r == 0 || r == -ENOENT || r == -EADDRINUSE);
}

/*
 * Opening a subscription that another process has waits for the daemon, which takes much of a
 * victim's short life. So a victim seldom tries.
 */
void feed_act_randomly(struct feed *feed, uint64_t random)
{
	const unsigned subscription = random & 1;
	const uint64_t choice = random >> 1 & 63;

	if (choice == 0)
		feed_subscribe_briefly(feed, random & 128);
	else if (choice < 4)
		feed_leave(feed, subscription);
	else if (choice < 24)
		feed_publish(feed);
	else if (choice < 28 || feed->subscribers[subscription])
		feed_read(feed, subscription);
}

void feed_conclude(struct feed *feed)
{
	struct feed_journal *journal = feed->journal;
	const uint32_t end = BP_MIN(atomic_load(&journal->n_numbers), FEED_MAX);

	for (unsigned i = 0; i < FEED_SUBSCRIPTIONS; i++) {
		while (feed_read(feed, i))
			;
		test_true(feed->subscribers[i]);
		feed_leave(feed, i);
	}
	for (const struct feed_entry *entry = journal->entries; entry < journal->entries + end;
	     entry++) {
		if (entry->is_published || entry->readers)
			test_equal(entry->readers, (1U << FEED_SUBSCRIPTIONS) - 1);
		journal->n_published += entry->is_published;
	}
	memset(journal->entries, 0, end * sizeof(*journal->entries));
	journal->n_numbers = 0;
	for (unsigned i = 0; i < FEED_SUBSCRIPTIONS; i++)
		journal->last_read[i] = journal->last_confirmed[i] = 0;

	bp_endpoint_close(feed->publisher);
	feed->publisher = NULL;
	test_ok(bp_topic_remove(feed->pool, FEED));

	const int r = bp_topic_remove(feed->pool, BRIEF_FEED);
	test_true(r == 0 || r == -ENOENT);
}
