#include "client/io/windows.h"

/* 1 MiB: several fit the usual limit of 8 MiB, and a cold one is pinned within a millisecond. */
#define WINDOW_SHIFT 20U
#define DEFAULT_MAX_BYTES BP_GIB
#define KERNEL_MAX_SLOTS 16384U

/* O_DIRECT takes any block size at this alignment, so both parts of a cut transfer are valid. */
#define CUT_ALIGNMENT 4096U

/*
 * Replacing a window costs as much as pinning its pages for unregistered transfers. Waiting for
 * this much traffic to miss keeps a working set that is too large from thrashing the table.
 */
#define MISSED_BYTES_PER_ATTEMPT (16 * BP_MIB)
#define MISSED_BYTES_AT_LEAST 4096U

/*
 * Half of RLIMIT_MEMLOCK, because all of a user's rings share that limit, and newer kernels charge
 * the rings' queues to it too.
 */
static uint64_t default_max_bytes(enum bp_io_reason *limit)
{
	const uint64_t half_bytes = bp_io_memlock_limit() / 2;

	if (half_bytes >= DEFAULT_MAX_BYTES)
		return DEFAULT_MAX_BYTES;
	*limit = BP_IO_REASON_MEMLOCK;
	return half_bytes;
}

static void note_refusal(struct bp_windows *windows, int error)
{
	windows->reason = bp_io_reason_of(error);
	windows->error = error;
}

int bp_windows_init(struct bp_windows *windows, bp_pool *pool, struct io_uring *uring,
		    uint64_t max_bytes)
{
	*windows = (struct bp_windows){ .pool = pool, .limit = BP_IO_REASON_OPTIONS };
	bp_pool_get_span(pool, &windows->span);
	if (windows->span.on_disk) {
		windows->reason = BP_IO_REASON_BACKING_FILE;
		return 0;
	}

	windows->shift = BP_MIN(WINDOW_SHIFT, windows->span.chunk_shift);
	if (max_bytes == 0)
		max_bytes = default_max_bytes(&windows->limit);
	const size_t n_windows = (size_t)windows->span.n_chunks
				 << (windows->span.chunk_shift - windows->shift);
	const uint64_t n_allowed = BP_MIN(max_bytes >> windows->shift, KERNEL_MAX_SLOTS);

	/*
	 * The kernel charges a whole 2 MiB huge page to RLIMIT_MEMLOCK even if only one of its two
	 * windows is registered. So on huge pages, pairs of windows are what must be limited.
	 */
	windows->max_pairs = windows->limit == BP_IO_REASON_MEMLOCK && bp_span_may_be_huge(pool)
				     ? (uint32_t)BP_MAX(n_allowed / 2, 1)
				     : UINT32_MAX;
	windows->n_slots = (uint32_t)BP_MIN(n_allowed, n_windows);
	if (windows->n_slots == 0) {
		windows->reason = windows->limit;
		return 0;
	}
	windows->slot_of = calloc(n_windows, sizeof(*windows->slot_of));
	windows->slots = calloc(windows->n_slots, sizeof(*windows->slots));
	if (!windows->slot_of || !windows->slots)
		return -ENOMEM;

	const int r = io_uring_register_buffers_sparse(uring, windows->n_slots);

	if (r < 0)
		note_refusal(windows, r);
	else
		windows->uring = uring;
	return 0;
}

static void publish(struct bp_windows *windows, uint64_t bytes)
{
	if (bytes != windows->published_bytes)
		bp_pool_count_pinned(windows->pool, (int64_t)(bytes - windows->published_bytes));
	windows->published_bytes = bytes;
}

void bp_windows_unregister(struct bp_windows *windows)
{
	publish(windows, 0);
	if (windows->uring)
		io_uring_unregister_buffers(windows->uring);
	windows->uring = NULL;
}

void bp_windows_fini(struct bp_windows *windows)
{
	publish(windows, 0);
	free(windows->slot_of);
	free(windows->slots);
}

/*
 * Whether the other window of this offset's aligned pair is registered. A pool has an even number
 * of windows, so the other one exists.
 */
static bool has_partner(const struct bp_windows *windows, size_t offset)
{
	return windows->slot_of[(offset >> windows->shift) ^ 1] != 0;
}

static int update_slot(struct bp_windows *windows, uint32_t slot, void *data, size_t bytes)
{
	const struct iovec memory = { .iov_base = data, .iov_len = bytes };

	return io_uring_register_buffers_update_tag(windows->uring, slot, &memory, NULL, 1);
}

/* If the kernel fails to clear the slot, its pages stay pinned until the slot is filled again. */
static void drop(struct bp_windows *windows, uint32_t slot)
{
	struct bp_window *window = &windows->slots[slot];

	update_slot(windows, slot, NULL, 0);
	windows->slot_of[window->span.start >> windows->shift] = 0;
	windows->registered_bytes -= window->span.bytes;
	publish(windows, windows->registered_bytes);
	windows->n_filled--;
	windows->n_pairs -= !has_partner(windows, window->span.start);
	windows->is_full = false;
	*window = (struct bp_window){ 0 };
}

static bool is_filled(const struct bp_window *window)
{
	return window->span.epoch != 0;
}

/*
 * Drops a window whose span is no longer BP_SPAN_WHOLE, unless a request may still use its slot.
 * Returns whether it was dropped.
 */
static bool retire(struct bp_windows *windows, uint32_t slot, enum bp_span_state state)
{
	struct bp_window *window = &windows->slots[slot];

	if (windows->irreplaceable && state != BP_SPAN_GONE)
		return false;
	if (window->n_users > 0) {
		window->overdue = true;
		return false;
	}
	drop(windows, slot);
	bp_span_unpinned(windows->pool);
	return true;
}

void bp_windows_drop_stale(struct bp_windows *windows)
{
	if (!windows->uring)
		return;

	const uint32_t change_count = bp_span_change_count(windows->pool);

	if (bp_likely(change_count == windows->change_count && !windows->search_again))
		return;
	windows->change_count = change_count;
	windows->search_again = false;
	for (uint32_t slot = 0; slot < windows->n_slots; slot++) {
		struct bp_window *window = &windows->slots[slot];
		const enum bp_span_state state =
			is_filled(window) ? bp_span_check(windows->pool, &window->span)
					  : BP_SPAN_WHOLE;

		if (state != BP_SPAN_WHOLE)
			retire(windows, slot, state);
	}
}

static uint32_t advance_hand(struct bp_windows *windows)
{
	windows->hand = (windows->hand + 1) % windows->n_slots;
	return windows->hand;
}

/* One lap of clock eviction: drops a window that nothing has used since the previous lap. */
static void drop_idle(struct bp_windows *windows)
{
	for (uint32_t i = 0; i < windows->n_slots; i++) {
		const uint32_t slot = advance_hand(windows);
		struct bp_window *window = &windows->slots[slot];

		if (is_filled(window) && window->n_users == 0 && !window->recent) {
			drop(windows, slot);
			return;
		}
		window->recent = false;
	}
}

static bool make_room(struct bp_windows *windows, size_t start, uint32_t transfer_bytes)
{
	bp_windows_drop_stale(windows);

	/* The second window of a pair is in the same huge page, and so locks no more memory. */
	if (windows->n_pairs >= windows->max_pairs && windows->n_filled < windows->n_slots &&
	    windows->error == 0 && has_partner(windows, start))
		return true;
	if (windows->is_full) {
		windows->missed_bytes += BP_MAX(transfer_bytes, MISSED_BYTES_AT_LEAST);
		if (windows->missed_bytes < MISSED_BYTES_PER_ATTEMPT)
			return false;
		windows->missed_bytes = 0;
		if (!windows->irreplaceable)
			drop_idle(windows);
	}
	windows->is_full =
		windows->n_filled == windows->n_slots || windows->n_pairs >= windows->max_pairs;
	if (windows->is_full) {
		windows->reason = windows->limit;
		windows->error = 0;
	}
	return !windows->is_full;
}

/* Registers a span in a slot, replacing any old one. If the kernel refuses, the old one stays. */
static int register_span(struct bp_windows *windows, uint32_t slot, const struct bp_span *span)
{
	struct bp_window *window = &windows->slots[slot];
	const int r = update_slot(windows, slot, windows->span.data + span->start, span->bytes);

	if (r < 0) {
		/* Other rings of this user may unlock memory, so -ENOMEM is worth another try. */
		note_refusal(windows, r);
		windows->is_full = true;
		windows->refused = r != -ENOMEM;
		return BP_NO_WINDOW;
	}
	windows->n_filled += !is_filled(window);
	windows->n_pairs += !is_filled(window) && !has_partner(windows, span->start);
	windows->registered_bytes = windows->registered_bytes - window->span.bytes + span->bytes;
	publish(windows, windows->registered_bytes);
	windows->registrations++;
	windows->slot_of[span->start >> windows->shift] = (uint16_t)(slot + 1);
	window->span = *span;
	window->overdue = false;
	return (int)slot;
}

static int fill(struct bp_windows *windows, size_t start, uint32_t transfer_bytes)
{
	struct bp_span span;

	if (windows->refused || !make_room(windows, start, transfer_bytes) ||
	    !bp_span_find(windows->pool, start, windows->shift, &span))
		return BP_NO_WINDOW;
	while (is_filled(&windows->slots[windows->hand]))
		advance_hand(windows);
	return register_span(windows, windows->hand, &span);
}

static bool covers(const struct bp_span *span, size_t start, size_t bytes)
{
	return start >= span->start && start + bytes <= span->start + span->bytes;
}

/* Replaces a slot's span by the committed range around `start`, if that includes the old span. */
static int widen(struct bp_windows *windows, uint32_t slot, size_t start)
{
	const struct bp_span *old = &windows->slots[slot].span;
	struct bp_span span;

	/* After a refusal for want of locked memory, each attempt would pin pages in vain. */
	if (windows->refused || (windows->is_full && windows->error != 0) ||
	    !bp_span_find(windows->pool, start, windows->shift, &span) ||
	    !covers(&span, old->start, old->bytes))
		return BP_NO_WINDOW;
	return register_span(windows, slot, &span);
}

/*
 * The slow path of bp_windows_get(), for a transfer within one window. That window has no slot, or
 * its registered span is stale or does not cover the transfer.
 */
static bp_noinline int find_slot(struct bp_windows *windows, int slot, size_t start, uint32_t bytes)
{
	if (slot == BP_NO_WINDOW)
		return fill(windows, start, bytes);

	struct bp_span *span = &windows->slots[slot].span;
	const enum bp_span_state state = bp_span_check(windows->pool, span);

	if (state != BP_SPAN_WHOLE && retire(windows, (uint32_t)slot, state))
		return fill(windows, start, bytes);

	/*
	 * A punched window gets no new users, so that it can be dropped soon. An irreplaceable one
	 * cannot be dropped anyway, so it stays in use.
	 */
	if (covers(span, start, bytes) &&
	    (state == BP_SPAN_WHOLE || (state == BP_SPAN_PUNCHED && windows->irreplaceable)))
		return slot;
	return widen(windows, (uint32_t)slot, start);
}

int bp_windows_get(struct bp_windows *windows, const void *data, uint32_t *bytes, bool divisible)
{
	if (!windows->uring)
		return BP_NO_WINDOW;

	const size_t start = (size_t)((const uint8_t *)data - windows->span.data);
	const size_t index = start >> windows->shift;
	const uint32_t room = (uint32_t)(((index + 1) << windows->shift) - start);
	const uint32_t within = BP_MIN(*bytes, room);
	int slot = windows->slot_of[index] - 1;

	if (*bytes > room && (!divisible || start % CUT_ALIGNMENT != 0))
		return BP_NO_WINDOW;
	if (bp_unlikely(
		    slot == BP_NO_WINDOW || !covers(&windows->slots[slot].span, start, within) ||
		    bp_span_check(windows->pool, &windows->slots[slot].span) != BP_SPAN_WHOLE)) {
		slot = find_slot(windows, slot, start, within);
		if (slot == BP_NO_WINDOW)
			return BP_NO_WINDOW;
	}
	windows->slots[slot].n_users++;
	windows->slots[slot].recent = true;
	*bytes = within;
	return slot;
}

void bp_windows_describe(const struct bp_windows *windows, struct bp_io_stats *stats)
{
	const bool shut_out = windows->is_full && windows->n_filled == 0;

	stats->path = windows->uring && !shut_out ? BP_IO_PATH_FIXED : BP_IO_PATH_UNREGISTERED;
	stats->reason = windows->reason;
	stats->error = windows->error;
	stats->registered_bytes = windows->registered_bytes;
	stats->registrations = windows->registrations;
}
