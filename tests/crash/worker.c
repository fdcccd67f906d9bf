#include "tests/crash/worker.h"

#include <inttypes.h>
#include <string.h>

#define BATCH_MAX 4U
#define WASTE_CHANNEL "waste"

struct stamp {
	uint32_t number, size;
};

static_assert(sizeof(struct stamp) == WORKER_SIZE_MIN, "every buffer has a stamp");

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

static struct card read_card(const struct worker *worker, bp_handle handle, struct bp_buf *whole)
{
	struct stamp stamp;

	test_ok(bp_lookup(worker->pool, handle, whole));
	memcpy(&stamp, whole->data, sizeof(stamp));
	if (stamp.size != whole->size || stamp.number >= LEDGER_BUFFERS ||
	    !test_verify((char *)whole->data + sizeof(stamp), stamp.size - sizeof(stamp),
			 stamp.number))
		test_fail("buffer %016" PRIx64 " of %zu bytes is corrupt", handle, whole->size);
	return (struct card){ handle, stamp.number, stamp.size };
}

static void verify(const struct worker *worker, const struct card *card)
{
	struct bp_buf whole;

	test_equal(read_card(worker, card->handle, &whole).number, card->number);
}

static void push(struct worker *worker, struct card card)
{
	test_true(worker->n_cards < BP_ARRAY_SIZE(worker->hand));
	worker->hand[worker->n_cards++] = card;
}

static struct card pop(struct worker *worker)
{
	test_true(worker->n_cards > 0);
	verify(worker, &worker->hand[worker->n_cards - 1]);
	return worker->hand[--worker->n_cards];
}

/* Whether a call succeeded; it may fail only in this one way. */
#define succeeds_or(call, excuse) succeeds_or_at(call, excuse, #call, __LINE__)

static bool succeeds_or_at(int r, int excuse, const char *text, int line)
{
	if (r != excuse)
		test_equal_at(r, 0, text, __FILE__, line);
	return r == 0;
}

void worker_init(struct worker *worker, const struct fixture *fixture, bp_pool *pool, uint64_t seed)
{
	*worker = (struct worker){ .pool = pool, .ledger = ledger_of(fixture), .random = seed };
	test_ok(bp_channel_open(pool, "main", WORKER_CHANNEL_CAPACITY, &worker->channel));
}

void worker_fini(struct worker *worker)
{
	worker_release_all(worker);
	bp_channel_close(worker->channel);
}

bool worker_alloc(struct worker *worker, size_t size)
{
	const struct stamp stamp = { worker->ledger->n_buffers++, (uint32_t)size };
	struct bp_buf buf;

	if (stamp.number >= LEDGER_BUFFERS)
		return false;

	const int r = bp_alloc(worker->pool, size, &buf);
	if (r == -ENOTCONN || !succeeds_or(r, -ENOMEM))
		return false;
	memcpy(buf.data, &stamp, sizeof(stamp));
	test_fill((char *)buf.data + sizeof(stamp), size - sizeof(stamp), stamp.number);
	push(worker, (struct card){ buf.handle, stamp.number, stamp.size });
	worker->ledger->totals.n_allocations++;
	return true;
}

bool worker_retain(struct worker *worker, bp_handle handle)
{
	struct bp_buf buf;

	if (!succeeds_or(bp_retain(worker->pool, handle, &buf), -ESTALE))
		return false;
	test_equal(buf.handle, handle);
	push(worker, read_card(worker, handle, &buf));
	worker->ledger->totals.n_retains++;
	return true;
}

bool worker_get(struct worker *worker, const char *name)
{
	struct bp_buf buf;

	if (!succeeds_or(bp_name_get(worker->pool, name, &buf), -ENOENT))
		return false;
	push(worker, read_card(worker, buf.handle, &buf));
	return true;
}

static void enter_message(struct worker *worker, const struct bp_buf *message)
{
	struct bp_buf whole;
	const struct card card = read_card(worker, message->handle, &whole);
	struct ledger_entry *entry = &worker->ledger->entries[card.number];

	test_equal((char *)message->data - (char *)whole.data, range_offset(&card));
	test_equal(message->size, range_size(&card));
	if (++entry->n_received > entry->n_offered)
		test_fail("buffer %016" PRIx64 " was received more often than sent", card.handle);
	push(worker, card);
	worker->ledger->totals.n_messages++;
}

size_t worker_receive(struct worker *worker, size_t n, int timeout_ms)
{
	struct bp_buf messages[BATCH_MAX];
	size_t n_received = 0;

	worker->ledger->n_receiving += (unsigned)n;
	succeeds_or(bp_recv_batch(worker->channel, messages, n, &n_received, timeout_ms),
		    timeout_ms ? -ETIMEDOUT : -EAGAIN);
	worker->ledger->n_receiving -= (unsigned)(n - n_received);
	for (size_t i = 0; i < n_received; i++) {
		enter_message(worker, &messages[i]);
		worker->ledger->n_receiving--;
	}
	return n_received;
}

static size_t send_cards(const struct worker *worker, const struct card *cards, size_t n)
{
	bp_handle handles[BATCH_MAX] = { 0 };
	size_t n_sent = 0;

	if (is_ranged(cards))
		return succeeds_or(bp_send_range(worker->channel, cards->handle,
						 range_offset(cards), range_size(cards), 0),
				   -EAGAIN);
	for (size_t i = 0; i < n; i++)
		handles[i] = cards[i].handle;
	succeeds_or(bp_send_batch(worker->channel, handles, n, &n_sent, 0), -EAGAIN);
	return n_sent;
}

size_t worker_send(struct worker *worker, size_t n)
{
	struct ledger_entry *entries = worker->ledger->entries;
	struct card cards[BATCH_MAX] = { pop(worker) };
	size_t n_offered = 1;

	while (n_offered < n && worker->n_cards > 0 && !is_ranged(cards) &&
	       !is_ranged(&worker->hand[worker->n_cards - 1]))
		cards[n_offered++] = pop(worker);
	for (size_t i = 0; i < n_offered; i++)
		entries[cards[i].number].n_offered++;

	const size_t n_sent = send_cards(worker, cards, n_offered);
	for (size_t i = n_offered; i-- > 0;) {
		if (i < n_sent) {
			entries[cards[i].number].n_sent++;
		} else {
			entries[cards[i].number].n_offered--;
			push(worker, cards[i]);
		}
	}
	return n_sent;
}

void worker_put(struct worker *worker, const char *name)
{
	test_ok(bp_name_put(worker->pool, name, pop(worker).handle, 0));
}

void worker_remove(struct worker *worker, const char *name)
{
	succeeds_or(bp_name_remove(worker->pool, name), -ENOENT);
}

void worker_release(struct worker *worker)
{
	test_ok(bp_release(worker->pool, pop(worker).handle));
}

void worker_release_all(struct worker *worker)
{
	while (worker->n_cards > 0)
		worker_release(worker);
}

void worker_waste(struct worker *worker)
{
	const struct card card = pop(worker);
	bp_channel *channel;

	test_ok(bp_channel_open(worker->pool, WASTE_CHANNEL, 4, &channel));

	const int r = bp_send(channel, card.handle, 0);
	if (r == -EPIPE || !succeeds_or(r, -EAGAIN))
		test_ok(bp_release(worker->pool, card.handle));
	bp_channel_close(channel);
}

void worker_remove_waste(struct worker *worker)
{
	succeeds_or(bp_channel_remove(worker->pool, WASTE_CHANNEL), -ENOENT);
}

void worker_verify(const struct worker *worker)
{
	for (unsigned i = 0; i < worker->n_cards; i++)
		verify(worker, &worker->hand[i]);
}

void worker_alloc_all(struct worker *worker, size_t size, unsigned n)
{
	while (n-- > 0)
		test_true(worker_alloc(worker, size));
}
