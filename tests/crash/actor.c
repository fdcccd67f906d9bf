#include "tests/crash/actor.h"

#include <inttypes.h>
#include <string.h>

#define BATCH_MAX 4U
#define WASTE_CHANNEL "waste"

struct stamp {
	uint32_t number, size;
};

static_assert(sizeof(struct stamp) == ACTOR_SIZE_MIN, "every buffer has a stamp");

/* Every third buffer always travels as a range, so its receiver knows what to expect. */
static bool is_ranged(const struct card *card)
{
	return card->number % 3 == 0;
}

static size_t range_offset(const struct card *card)
{
	return is_ranged(card) ? card->number % (card->size / 2 + 1) : 0;
}

static size_t range_size(const struct card *card)
{
	return is_ranged(card) ? card->size / 2 : card->size;
}

static struct card read_card(const struct actor *actor, bp_handle handle, struct bp_buf *whole)
{
	struct stamp stamp;

	test_ok(bp_lookup(actor->pool, handle, whole));
	memcpy(&stamp, whole->data, sizeof(stamp));
	if (stamp.size != whole->size || stamp.number >= LEDGER_BUFFERS ||
	    !test_verify((char *)whole->data + sizeof(stamp), stamp.size - sizeof(stamp),
			 stamp.number))
		test_fail("buffer %016" PRIx64 " of %zu bytes is corrupt", handle, whole->size);
	return (struct card){ handle, stamp.number, stamp.size };
}

static void verify(const struct actor *actor, const struct card *card)
{
	struct bp_buf whole;

	test_equal(read_card(actor, card->handle, &whole).number, card->number);
}

static void push(struct actor *actor, struct card card)
{
	test_true(actor->n_cards < BP_ARRAY_SIZE(actor->hand));
	actor->hand[actor->n_cards++] = card;
}

static struct card pop(struct actor *actor)
{
	test_true(actor->n_cards > 0);
	verify(actor, &actor->hand[actor->n_cards - 1]);
	return actor->hand[--actor->n_cards];
}

/* Whether a call succeeded; it may fail only in this one way. */
#define succeeds_or(call, excuse) succeeds_or_at(call, excuse, #call, __LINE__)

static bool succeeds_or_at(int r, int excuse, const char *text, int line)
{
	if (r != excuse)
		test_equal_at(r, 0, text, __FILE__, line);
	return r == 0;
}

void actor_init(struct actor *actor, const struct stage *stage, bp_pool *pool, uint64_t seed)
{
	*actor = (struct actor){ .pool = pool, .ledger = stage->ledger, .random = seed };
	test_ok(bp_channel_open(pool, "main", ACTOR_CHANNEL_CAPACITY, &actor->channel));
}

void actor_fini(struct actor *actor)
{
	actor_release_all(actor);
	bp_channel_close(actor->channel);
}

bool actor_alloc(struct actor *actor, size_t size)
{
	const struct stamp stamp = { actor->ledger->n_buffers++, (uint32_t)size };
	struct bp_buf buf;

	if (stamp.number >= LEDGER_BUFFERS)
		return false;

	const int r = bp_alloc(actor->pool, size, &buf);
	if (r == -ENOTCONN || !succeeds_or(r, -ENOMEM))
		return false;
	memcpy(buf.data, &stamp, sizeof(stamp));
	test_fill((char *)buf.data + sizeof(stamp), size - sizeof(stamp), stamp.number);
	push(actor, (struct card){ buf.handle, stamp.number, stamp.size });
	actor->ledger->totals.n_allocations++;
	return true;
}

bool actor_retain(struct actor *actor, bp_handle handle)
{
	struct bp_buf buf;

	if (!succeeds_or(bp_retain(actor->pool, handle, &buf), -ESTALE))
		return false;
	test_equal(buf.handle, handle);
	push(actor, read_card(actor, handle, &buf));
	actor->ledger->totals.n_retains++;
	return true;
}

bool actor_get(struct actor *actor, const char *name)
{
	struct bp_buf buf;

	if (!succeeds_or(bp_name_get(actor->pool, name, &buf), -ENOENT))
		return false;
	push(actor, read_card(actor, buf.handle, &buf));
	return true;
}

static void enter_message(struct actor *actor, const struct bp_buf *message)
{
	struct bp_buf whole;
	const struct card card = read_card(actor, message->handle, &whole);
	struct ledger_entry *entry = &actor->ledger->entries[card.number];

	test_equal((char *)message->data - (char *)whole.data, range_offset(&card));
	test_equal(message->size, range_size(&card));
	if (++entry->n_received > entry->n_offered)
		test_fail("buffer %016" PRIx64 " was received more often than sent", card.handle);
	push(actor, card);
	actor->ledger->totals.n_messages++;
}

size_t actor_receive(struct actor *actor, size_t n, int timeout_ms)
{
	struct bp_buf messages[BATCH_MAX];
	size_t n_received = 0;

	actor->ledger->n_receiving += (unsigned)n;
	succeeds_or(bp_recv_batch(actor->channel, messages, n, &n_received, timeout_ms),
		    timeout_ms ? -ETIMEDOUT : -EAGAIN);
	actor->ledger->n_receiving -= (unsigned)(n - n_received);
	for (size_t i = 0; i < n_received; i++) {
		enter_message(actor, &messages[i]);
		actor->ledger->n_receiving--;
	}
	return n_received;
}

static size_t send_cards(const struct actor *actor, const struct card *cards, size_t n)
{
	bp_handle handles[BATCH_MAX] = { 0 };
	size_t n_sent = 0;

	if (is_ranged(cards))
		return succeeds_or(bp_send_range(actor->channel, cards->handle, range_offset(cards),
						 range_size(cards), 0),
				   -EAGAIN);
	for (size_t i = 0; i < n; i++)
		handles[i] = cards[i].handle;
	succeeds_or(bp_send_batch(actor->channel, handles, n, &n_sent, 0), -EAGAIN);
	return n_sent;
}

size_t actor_send(struct actor *actor, size_t n)
{
	struct ledger_entry *entries = actor->ledger->entries;
	struct card cards[BATCH_MAX] = { pop(actor) };
	size_t n_offered = 1;

	while (n_offered < n && actor->n_cards > 0 && !is_ranged(cards) &&
	       !is_ranged(&actor->hand[actor->n_cards - 1]))
		cards[n_offered++] = pop(actor);
	for (size_t i = 0; i < n_offered; i++)
		entries[cards[i].number].n_offered++;

	const size_t n_sent = send_cards(actor, cards, n_offered);
	for (size_t i = n_offered; i-- > 0;) {
		if (i < n_sent) {
			entries[cards[i].number].n_sent++;
		} else {
			entries[cards[i].number].n_offered--;
			push(actor, cards[i]);
		}
	}
	return n_sent;
}

void actor_put(struct actor *actor, const char *name)
{
	test_ok(bp_name_put(actor->pool, name, pop(actor).handle, 0));
}

void actor_remove(struct actor *actor, const char *name)
{
	succeeds_or(bp_name_remove(actor->pool, name), -ENOENT);
}

void actor_release(struct actor *actor)
{
	test_ok(bp_release(actor->pool, pop(actor).handle));
}

void actor_release_all(struct actor *actor)
{
	while (actor->n_cards > 0)
		actor_release(actor);
}

void actor_waste(struct actor *actor)
{
	const struct card card = pop(actor);
	bp_channel *channel;

	test_ok(bp_channel_open(actor->pool, WASTE_CHANNEL, 4, &channel));

	const int r = bp_send(channel, card.handle, 0);
	if (r == -EPIPE || !succeeds_or(r, -EAGAIN))
		test_ok(bp_release(actor->pool, card.handle));
	bp_channel_close(channel);
}

void actor_remove_waste(struct actor *actor)
{
	succeeds_or(bp_channel_remove(actor->pool, WASTE_CHANNEL), -ENOENT);
}

void actor_verify(const struct actor *actor)
{
	for (unsigned i = 0; i < actor->n_cards; i++)
		verify(actor, &actor->hand[i]);
}
