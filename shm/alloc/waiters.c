#include "shm/alloc/waiters.h"

#include "shm/sync/futex.h"
#include "shm/sync/killpoint.h"

/*
 * A waiter must wake from time to time to renew its entry in the queue. It sleeps for SLICE_MS_MIN,
 * plus 1 ms for each waiter ahead of it, so that a long queue causes few wake-ups.
 */
#define SLICE_MS_MIN 100U
#define SLICE_MS_MAX 1000U
/* If a waiter is this late in renewing its entry, the entry expires and the others ignore it. */
#define GRACE_MS 200U

/*
 * The most waiters to wake besides the oldest, while smaller requests are allowed to pass it. Each
 * one woken wants less memory than the one woken before it.
 */
#define PASSERS_MAX 8U

static uint32_t now_ms(void)
{
	return (uint32_t)(bp_now_ns() / BP_NS_PER_MS);
}

static uint32_t expiry_after(uint32_t slice_ms)
{
	return (now_ms() + slice_ms + GRACE_MS) | 1;
}

/*
 * Whether the time `expiry` is still to come at `at_ms`. A time further ahead than any waiter would
 * set counts as expired: it is from another time namespace, or so old that its 32 bits have
 * wrapped.
 */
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

static struct bp_waiter_need need_of(const struct bp_region *region, uint64_t size)
{
	const unsigned size_class = bp_class_of(&region->classes, size);
	const struct bp_class *spec = &region->classes.table[size_class];
	const uint64_t bytes = size_class ? spec->bytes : bp_huge_capacity(region, size);

	return (struct bp_waiter_need){
		.size_kib = (uint32_t)BP_MIN((bytes - 1) / BP_KIB + 1, UINT32_MAX - 1),
		.is_slot = size_class && spec->kind == BP_KIND_SUBPAGE,
	};
}

/*
 * Whether a request may succeed although an older one of `older_kib` finds no room. A request for a
 * run of pages may if it is smaller. A request for a subpage's slot may if its size differs at all,
 * because a free slot serves only its own size.
 */
static bool may_overtake(struct bp_waiter_need need, uint32_t older_kib)
{
	return need.is_slot ? need.size_kib != older_kib : need.size_kib < older_kib;
}

static void note_passer(struct bp_waiter_table *table, struct bp_waiter_need need)
{
	for (uint32_t kib; (kib = atomic_load(&table->largest_passer_kib)) < need.size_kib;)
		bp_cas32(&table->largest_passer_kib, kib, need.size_kib);
}

uint64_t bp_waiters_largest_passer(const struct bp_region *region)
{
	return atomic_load(&bp_waiters(region)->largest_passer_kib) * BP_KIB;
}

static bp_noinline bool head_goes_first(const struct bp_region *region, uint64_t size)
{
	struct bp_waiter_table *table = bp_waiters(region);
	const uint32_t closed_until = atomic_load(&table->closed_until), at_ms = now_ms();
	const uint64_t head = atomic_load(&table->head);

	if (in_force(closed_until, at_ms))
		return true;
	if (closed_until)
		bp_cas32(&table->closed_until, closed_until, 0);
	if (!in_force((uint32_t)head, at_ms)) {
		bp_cas(&table->head, head, 0);
		return false;
	}

	const struct bp_waiter_need need = need_of(region, size);
	if (!may_overtake(need, (uint32_t)(head >> 32)))
		return true;
	note_passer(table, need);
	return false;
}

bool bp_waiters_go_first(const struct bp_region *region, uint64_t size)
{
	const struct bp_waiter_table *table = bp_waiters(region);

	return table &&
	       bp_unlikely(bp_load_relaxed(&table->closed_until) | bp_load_relaxed(&table->head)) &&
	       head_goes_first(region, size);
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
		.need = need_of(region, size),
	};
}

static struct bp_waiter_entry *claim_entry(struct bp_waiter_table *table, uint64_t claim)
{
	const uint32_t at_ms = now_ms();

	for (uint32_t i = 0; i < BP_WAITERS_MAX; i++) {
		const uint64_t old = atomic_load(&table->entries[i].claim);

		if (in_force((uint32_t)old, at_ms))
			continue;
		/* Raise `n_entries` before claiming, so that no claimed entry lies beyond it. */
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
		atomic_store(&waiter->entry->size_kib, waiter->need.size_kib);
}

/* Counts the older waiters, and returns whether this one may overtake them all. */
static bool look_ahead(struct bp_waiter *waiter)
{
	const uint32_t end = entries_end(waiter->table), at_ms = now_ms();
	bool overtakes = true;

	waiter->n_ahead = 0;
	for (uint32_t i = 0; i < end; i++) {
		const struct bp_waiter_entry *entry = &waiter->table->entries[i];
		const uint64_t claim = atomic_load(&entry->claim);

		if (in_force((uint32_t)claim, at_ms) &&
		    is_older(ticket_of(claim), waiter->ticket)) {
			waiter->n_ahead++;
			overtakes &= may_overtake(waiter->need, atomic_load(&entry->size_kib));
		}
	}
	return overtakes;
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

		/* Read the futex before look_ahead(), so that a wake-up in between is not lost. */
		turn.word = waiter->entry ? &waiter->entry->wakeups : &region->header->doorbell;
		turn.seen = atomic_load(turn.word);

		const bool overtakes = look_ahead(waiter);
		turn.may_try = waiter->n_ahead == 0 || (overtakes && head_yields(waiter->table));
		if (turn.may_try && waiter->n_ahead > 0)
			note_passer(waiter->table, waiter->need);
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

/*
 * Wakes the oldest waiter. If smaller requests are allowed to pass it, this also wakes up to
 * PASSERS_MAX waiters that want less.
 */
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

void bp_waiter_lead(struct bp_waiter *waiter, enum bp_waiter_stance stance)
{
	struct bp_waiter_table *table = waiter->table;
	const bool yields = stance == BP_WAITER_YIELDS;
	const uint32_t expiry = expiry_after(SLICE_MS_MIN);

	waiter->was_head = true;
	atomic_store(&table->head, (uint64_t)waiter->need.size_kib << 32 | expiry);

	const bool yielded = atomic_exchange(&table->yields_until, yields ? expiry : 0);
	atomic_store(&table->closed_until, stance == BP_WAITER_GATHERS ? expiry : 0);
	BP_KILL_POINT("waiter.gate_set");
	if (yields && !yielded)
		wake_next(table);
}

void bp_waiter_leave(struct bp_waiter *waiter)
{
	struct bp_waiter_table *table = waiter->table;

	if (!table)
		return;
	if (waiter->was_head) {
		atomic_store(&table->head, 0);
		atomic_store(&table->largest_passer_kib, 0);
		atomic_store(&table->closed_until, 0);
		atomic_store(&table->yields_until, 0);
	}
	if (waiter->entry)
		bp_cas(&waiter->entry->claim, waiter->claim, 0);
	BP_KILL_POINT("waiter.left");
	wake_next(table);
}
