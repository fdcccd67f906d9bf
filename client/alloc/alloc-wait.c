/*
 * bp_alloc_wait() repeats an ordinary allocation until the pool has room. Waiting threads queue,
 * and shm/alloc/waiters.h decides which of them may try. After a failed try, the thread sleeps on
 * the doorbell, a futex in the region that the next release of any buffer wakes. Clients of every
 * version already ring the doorbell, so waiting needs no daemon and adds no work to a release.
 */
#include "client/alloc/alloc.h"
#include "client/alloc/precedence.h"
#include "client/alloc/refill.h"
#include "client/uplink/request-lock.h"
#include "shm/alloc/waiters.h"
#include "shm/region/doorbell.h"
#include "shm/region/memory-table.h"

/*
 * A waiter that needs the daemon gives up when the daemon has been silent this long, as bp_alloc()
 * does.
 */
#define NO_DAEMON_NS (5 * BP_NS_PER_S)
/*
 * A waiter whose timeout is at least this long tries once more at its deadline, even if others are
 * ahead of it in the queue, so that it does not time out while the pool has room for it.
 */
#define LAST_TRY_MS 1000
/*
 * Releasing a buffer wakes a waiter, but unlocking an arena does not. So a waiter that found an
 * arena locked sets a timer to try again: LOCK_PAUSE_NS times the number of its failed tries.
 */
#define LOCK_PAUSE_NS BP_NS_PER_MS
/* Nothing wakes a waiter when its `reason_to_stop` arises, so it asks this often. */
#define STOP_CHECK_NS (50 * BP_NS_PER_MS)

struct request {
	bp_pool *pool;
	size_t size;
	struct bp_buf *buf;
	const void *site;
	bp_reason_to_stop_fn *reason_to_stop; /* or NULL */
	void *context; /* for reason_to_stop() */
	uint64_t n_failures;
	struct bp_retry retry; /* tells whether the last try met a locked arena */
	/*
	 * Decides whether smaller requests may overtake this one, while it is first in the queue.
	 */
	struct bp_precedence precedence;
	uint64_t no_daemon_since_ns; /* 0 while the daemon answers */
	uint64_t heartbeat; /* the daemon's heartbeat at no_daemon_since_ns */
	uint32_t daemon_token;
	unsigned n_daemons; /* how many daemons in succession have failed to answer */
};

static int try_once(struct request *request)
{
	request->retry.met_lock = false;
	return bp_alloc_try(request->pool, request->size, request->buf, request->site,
			    &request->retry);
}

static bool worth_waiting(struct request *request, int r)
{
	if (r != -ENOTCONN) {
		request->no_daemon_since_ns = 0;
		request->n_daemons = 0;
		return r == -ENOMEM;
	}

	const uint32_t token = atomic_load(&request->pool->region.clients[BP_DAEMON_SLOT].token);
	request->n_daemons += token != request->daemon_token;
	request->daemon_token = token;
	if (request->n_daemons > BP_DAEMON_DEATHS_MAX)
		return false;

	/*
	 * Give up once the daemon has been silent for NO_DAEMON_NS, which may span several tries.
	 * The daemon's heartbeat is a count that rises whenever it works for any client. If the
	 * heartbeat has changed, the daemon is only slow, so start timing again.
	 */
	const uint64_t heartbeat = bp_daemon_heartbeat(request->pool->region.header);
	if (!request->no_daemon_since_ns || heartbeat != request->heartbeat)
		request->no_daemon_since_ns = bp_now_ns();
	request->heartbeat = heartbeat;
	return bp_now_ns() - request->no_daemon_since_ns < NO_DAEMON_NS;
}

static void sleep_until(bp_pool *pool, _Atomic uint32_t *word, uint32_t seen, uint64_t until_ns)
{
	const uint64_t now_ns = bp_now_ns();

	if (now_ns < until_ns)
		bp_interruptible_wait(pool, word, seen, until_ns - now_ns);
}

/*
 * Pauses after a failed try. Every failed try empties all thread caches, and in a busy pool a
 * release wakes the waiter almost at once. Without a pause, the waiter would slow down every other
 * thread. The pause is the duration of the try, times the number of earlier failures.
 */
static void rest(struct request *request, uint64_t start_ns, uint64_t until_ns)
{
	const uint64_t now_ns = bp_now_ns();
	const uint64_t rest_ns = request->n_failures++ * (now_ns - start_ns);

	if (rest_ns > 0 && now_ns < until_ns)
		bp_pause_ns(BP_MIN(rest_ns, until_ns - now_ns));
}

static int take_turns(struct request *request, struct bp_waiter *waiter, int timeout_ms)
{
	struct bp_region *region = &request->pool->region;
	const uint64_t deadline_ns = bp_deadline_ns(timeout_ms);

	for (;;) {
		struct bp_waiter_turn turn = bp_waiter_take_turn(waiter, region);
		const uint64_t start_ns = bp_now_ns();
		const bool last = start_ns >= deadline_ns;

		turn.until_ns = BP_MIN(turn.until_ns, deadline_ns);
		if (turn.may_try || (last && timeout_ms >= LAST_TRY_MS)) {
			turn.word = &region->header->doorbell;
			turn.seen = atomic_load(turn.word);
			bp_doorbell_arm(region);

			const int r = try_once(request);
			if (!worth_waiting(request, r))
				return r;
			if (bp_waiter_is_head(waiter))
				bp_waiter_lead(waiter, bp_precedence_choose(&request->precedence,
									    region, request->size));
			rest(request, start_ns, turn.until_ns);
			if (request->retry.met_lock) {
				const uint64_t soon_ns =
					bp_now_ns() + request->n_failures * LOCK_PAUSE_NS;

				turn.until_ns = BP_MIN(turn.until_ns, soon_ns);
			}
		}
		if (last)
			return -ETIMEDOUT;
		if (bp_is_interrupted(request->pool))
			return -EINTR;
		if (request->reason_to_stop) {
			const int r = request->reason_to_stop(request->context);

			if (r < 0)
				return r;
			turn.until_ns = BP_MIN(turn.until_ns, bp_now_ns() + STOP_CHECK_NS);
		}
		sleep_until(request->pool, turn.word, turn.seen, turn.until_ns);
	}
}

static bp_noinline int wait_for_room(struct request *request, int timeout_ms)
{
	struct bp_waiter waiter;

	bp_waiter_init(&waiter, &request->pool->region, request->size);
	const int r = take_turns(request, &waiter, timeout_ms);
	bp_waiter_leave(&waiter);
	bp_precedence_fini(&request->precedence);

	if (r == -ETIMEDOUT || r == -ENOTCONN)
		bp_refill_count_failure(request->pool);
	return r;
}

/* Whether the request is valid, and would fit an empty pool. If not, it fails without waiting. */
static bool could_fit(const struct request *request)
{
	return bp_pool_check(request->pool) == 0 && request->buf &&
	       bp_huge_capacity(&request->pool->region, request->size) > 0 &&
	       request->size <= bp_region_budget(&request->pool->region);
}

int bp_alloc_wait_from(bp_pool *pool, size_t size, struct bp_buf *buf, int timeout_ms,
		       bp_reason_to_stop_fn *reason_to_stop, void *context, const void *site)
{
	struct request request = { .pool = pool,
				   .size = size,
				   .buf = buf,
				   .site = site,
				   .reason_to_stop = reason_to_stop,
				   .context = context };

	if (timeout_ms < -1)
		return -EINVAL;
	if (timeout_ms == 0 || !could_fit(&request))
		return bp_alloc_from(pool, size, buf, site);

	if (!bp_waiters_go_first(&pool->region, size)) {
		const int r = try_once(&request);

		if (!worth_waiting(&request, r))
			return r;
	}
	return wait_for_room(&request, timeout_ms);
}

int bp_alloc_wait(bp_pool *pool, size_t size, struct bp_buf *buf, int timeout_ms)
{
	return bp_alloc_wait_from(pool, size, buf, timeout_ms, NULL, NULL, BP_CALL_SITE);
}
