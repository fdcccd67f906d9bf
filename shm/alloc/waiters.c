#include "shm/alloc/waiters.h"

#include "shm/sync/futex.h"
#include "shm/sync/killpoint.h"

/* A waiter wakes this often, and 1 ms less often for each one ahead, to keep a long queue cheap. */
#define SLICE_MS_MIN 100U
#define SLICE_MS_MAX 1000U
/* How late a waiter may wake before the others take it for stopped. */
#define GRACE_MS 200U

#define FIRST_CLOSED_NS (500 * BP_NS_PER_MS)
#define LONGEST_CLOSED_NS (16 * BP_NS_PER_S)
/* How many waiters of ever smaller sizes are woken to pass a head that yields. */
#define PASSERS_MAX 8U

static uint32_t now_ms(void)
{
	return (uint32_t)(bp_now_ns() / BP_NS_PER_MS);
}

static uint32_t expiry_after(uint32_t slice_ms)
{
	return (now_ms() + slice_ms + GRACE_MS) | 1;
}

/* An expiry far in the future is from another clock, or has come round again. */
static bool in_force(uint32_t expiry, uint32_t at_ms)
{
	return expiry && expiry - at_ms <= 2 * (SLICE_MS_MAX + GRACE_MS);
}

static uint32_t ticket_of(uint64_t claim)
{
	return (uint32_t)(claim >> 32);
}

static bool is_older(uint32_t ticket, uint32_t other)
{
	return (int32_t)(ticket - other) < 0;
}

static uint32_t entries_end(const struct bp_waiter_table *table)
{
	const uint32_t n = atomic_load(&table->n_entries);

	return BP_MIN(n, BP_WAITERS_MAX);
}

static uint32_t slice_ms(const struct bp_waiter *waiter)
{
	return BP_MIN(SLICE_MS_MIN + waiter->n_ahead, SLICE_MS_MAX);
}

bool bp_waiters_gate_closed(const struct bp_region *region)
{
	struct bp_waiter_table *table = bp_waiters(region);
	const uint32_t expiry = table ? bp_load_relaxed(&table->closed_until) : 0;

	if (bp_likely(!expiry))
		return false;
	if (in_force(expiry, now_ms()))
		return true;
	bp_cas32(&table->closed_until, expiry, 0);
	return false;
}

uint32_t bp_waiters_count(const struct bp_region *region)
{
	const struct bp_waiter_table *table = bp_waiters(region);
	const uint32_t end = table ? entries_end(table) : 0, at_ms = now_ms();
	uint32_t n = 0;

	for (uint32_t i = 0; i < end; i++)
		n += in_force((uint32_t)atomic_load(&table->entries[i].claim), at_ms);
	return n;
}

void bp_waiter_init(struct bp_waiter *waiter, const struct bp_region *region, uint64_t size)
{
	struct bp_waiter_table *table = bp_waiters(region);

	*waiter = (struct bp_waiter){
		.table = table,
		.ticket = table ? atomic_fetch_add(&table->next_ticket, 1) : 0,
		.size_kib = (uint32_t)BP_MIN((size - 1) / BP_KIB + 1, UINT32_MAX - 1),
	};
}

static struct bp_waiter_entry *claim_entry(struct bp_waiter_table *table, uint64_t claim)
{
	const uint32_t at_ms = now_ms();

	for (uint32_t i = 0; i < BP_WAITERS_MAX; i++) {
		const uint64_t old = atomic_load(&table->entries[i].claim);

		if (in_force((uint32_t)old, at_ms))
			continue;
		/* The count comes first, so that no claim ever lies beyond it. */
		for (uint32_t n; (n = atomic_load(&table->n_entries)) <= i;)
			bp_cas32(&table->n_entries, n, i + 1);
		if (bp_cas(&table->entries[i].claim, old, claim))
			return &table->entries[i];
	}
	return NULL;
}

static void renew_claim(struct bp_waiter *waiter)
{
	const uint64_t claim = (uint64_t)waiter->ticket << 32 | expiry_after(slice_ms(waiter));

	if (!waiter->entry || !bp_cas(&waiter->entry->claim, waiter->claim, claim))
		waiter->entry = claim_entry(waiter->table, claim);
	BP_KILL_POINT("waiter.claimed");
	waiter->claim = claim;
	if (waiter->entry)
		atomic_store(&waiter->entry->size_kib, waiter->size_kib);
}

/* Counts the older waiters, and returns whether all of them want more than this one. */
static bool look_ahead(struct bp_waiter *waiter)
{
	const uint32_t end = entries_end(waiter->table), at_ms = now_ms();
	bool smallest = true;

	waiter->n_ahead = 0;
	for (uint32_t i = 0; i < end; i++) {
		const struct bp_waiter_entry *entry = &waiter->table->entries[i];
		const uint64_t claim = atomic_load(&entry->claim);

		if (in_force((uint32_t)claim, at_ms) &&
		    is_older(ticket_of(claim), waiter->ticket)) {
			waiter->n_ahead++;
			smallest &= atomic_load(&entry->size_kib) > waiter->size_kib;
		}
	}
	return smallest;
}

static bool head_yields(const struct bp_waiter_table *table)
{
	const uint32_t expiry = atomic_load(&table->yields_until);

	return in_force(expiry, now_ms());
}

struct bp_waiter_turn bp_waiter_take_turn(struct bp_waiter *waiter, struct bp_region *region)
{
	const uint32_t claimed_ms = slice_ms(waiter);
	struct bp_waiter_turn turn = { .may_try = true };
	const uint64_t start_ns = bp_now_ns();

	if (waiter->table) {
		renew_claim(waiter);

		/* Read before the look, so that a waiter who leaves meanwhile is not missed. */
		turn.word = waiter->entry ? &waiter->entry->wakeups : &region->header->doorbell;
		turn.seen = atomic_load(turn.word);

		const bool smallest = look_ahead(waiter);
		turn.may_try = waiter->n_ahead == 0 || (smallest && head_yields(waiter->table));
	}
	turn.until_ns = start_ns + BP_MIN(claimed_ms, slice_ms(waiter)) * BP_NS_PER_MS;
	return turn;
}

/* The oldest waiter that wants less than `limit_kib`, or NULL. */
static struct bp_waiter_entry *oldest_below(struct bp_waiter_table *table, uint32_t limit_kib)
{
	const uint32_t end = entries_end(table), at_ms = now_ms();
	struct bp_waiter_entry *oldest = NULL;
	uint32_t oldest_ticket = 0;

	for (struct bp_waiter_entry *entry = table->entries; entry < table->entries + end;
	     entry++) {
		const uint64_t claim = atomic_load(&entry->claim);

		if (in_force((uint32_t)claim, at_ms) && atomic_load(&entry->size_kib) < limit_kib &&
		    (!oldest || is_older(ticket_of(claim), oldest_ticket))) {
			oldest = entry;
			oldest_ticket = ticket_of(claim);
		}
	}
	return oldest;
}

/* Wakes those who may try now: the head, and while it yields, those who may pass. */
static void wake_next(struct bp_waiter_table *table)
{
	const unsigned n_wanted = head_yields(table) ? 1 + PASSERS_MAX : 1;
	uint32_t limit_kib = UINT32_MAX;

	for (unsigned i = 0; i < n_wanted; i++) {
		struct bp_waiter_entry *entry = oldest_below(table, limit_kib);

		if (!entry)
			return;
		limit_kib = atomic_load(&entry->size_kib);
		atomic_fetch_add(&entry->wakeups, 1);
		bp_futex_wake(&entry->wakeups, INT_MAX);
	}
}

void bp_waiter_failed(struct bp_waiter *waiter)
{
	struct bp_waiter_table *table = waiter->table;
	const uint64_t now_ns = bp_now_ns();

	if (!table || waiter->n_ahead > 0)
		return;

	/* A yield lasts half as long as the closed period before it. */
	if (now_ns >= waiter->yield_at_ns + waiter->closed_ns / 2) {
		waiter->closed_ns = waiter->closed_ns
					    ? BP_MIN(2 * waiter->closed_ns, LONGEST_CLOSED_NS)
					    : FIRST_CLOSED_NS;
		waiter->yield_at_ns = now_ns + waiter->closed_ns;
	}

	const bool yields = now_ns >= waiter->yield_at_ns;
	const uint32_t expiry = expiry_after(SLICE_MS_MIN);
	const bool yielded = atomic_exchange(&table->yields_until, yields ? expiry : 0);
	atomic_store(&table->closed_until, yields ? 0 : expiry);
	BP_KILL_POINT("waiter.gate_set");
	if (yields && !yielded)
		wake_next(table);
}

void bp_waiter_leave(struct bp_waiter *waiter)
{
	struct bp_waiter_table *table = waiter->table;

	if (!table)
		return;
	if (waiter->closed_ns) {
		atomic_store(&table->closed_until, 0);
		atomic_store(&table->yields_until, 0);
	}
	if (waiter->entry)
		bp_cas(&waiter->entry->claim, waiter->claim, 0);
	BP_KILL_POINT("waiter.left");
	wake_next(table);
}
