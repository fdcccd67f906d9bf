/* Sending and receiving: the waiting, waking and accounting around shm/share/queue.c. */
#include "client/channel/channel.h"
#include "client/core/arguments.h"
#include "client/core/checker.h"
#include "client/core/tracker.h"
#include "shm/share/queue-batch.h"
#include "shm/sync/sleepers.h"

/* A sleep and its wake-up cost tens of microseconds, so spinning for longer never pays. */
#define SPIN_NS_MIN 1000U
#define SPIN_NS_MAX 64000U
/* Two peers that both sleep answer each other too late for a short spin; a long one ends that. */
#define FAILURES_PER_LONG_SPIN 64U

/* Looking at a full ring takes cache lines from the receiver, so senders look less often. */
static const unsigned pauses_between_looks[] = { [BP_QUEUE_MESSAGE] = 1, [BP_QUEUE_ROOM] = 64 };

struct waiting {
	int timeout_ms;
	uint64_t deadline_ns; /* 0 until the first wait */
	uint64_t slice_ns;
};

/* Spins for longer while that succeeds, and for less while it does not, as on a busy machine. */
static bool spin(bp_channel *channel, enum bp_queue_event event, uint64_t start_ns)
{
	const uint32_t last_ns = bp_load_relaxed(&channel->spin_ns[event]);
	const uint32_t usual_ns = BP_MAX(last_ns, SPIN_NS_MIN);
	const uint32_t n_failures = bp_load_relaxed(&channel->n_failed_spins[event]) + 1;
	const uint32_t spin_ns = n_failures % FAILURES_PER_LONG_SPIN ? usual_ns : SPIN_NS_MAX;

	do {
		for (unsigned n = 0; n < 16; n += pauses_between_looks[event]) {
			for (unsigned i = 0; i < pauses_between_looks[event]; i++)
				bp_cpu_relax();
			if (!bp_queue_ready(&channel->queue, event))
				continue;
			if (usual_ns < SPIN_NS_MAX)
				bp_store_relaxed(&channel->spin_ns[event], 2 * usual_ns);
			return true;
		}
	} while (bp_now_ns() - start_ns < spin_ns);
	bp_store_relaxed(&channel->spin_ns[event], usual_ns / 2);
	bp_store_relaxed(&channel->n_failed_spins[event], n_failures);
	return false;
}

/* After -EAGAIN: 0 to try again, or the call's result. */
static bp_noinline int await(bp_channel *channel, enum bp_queue_event event,
			     struct waiting *waiting)
{
	_Atomic uint32_t *sleepers = &channel->queue.entry->sleepers[event];

	if (waiting->timeout_ms == 0) {
		struct bp_poller *poller = channel->pollers[event];

		if (poller)
			bp_poller_rearm(poller);
		return -EAGAIN;
	}

	const uint64_t now_ns = bp_now_ns();
	if (!waiting->deadline_ns) {
		waiting->deadline_ns =
			waiting->timeout_ms < 0
				? BP_FOR_EVER
				: now_ns + (uint64_t)waiting->timeout_ms * BP_NS_PER_MS;
		if (spin(channel, event, now_ns))
			return 0;
	}
	if (now_ns >= waiting->deadline_ns)
		return -ETIMEDOUT;

	const uint32_t announced = bp_sleepers_announce(sleepers);
	BP_KILL_POINT("sleep.announced");
	if (!bp_queue_ready(&channel->queue, event)) {
		waiting->slice_ns = bp_sleepers_next_slice(waiting->slice_ns);
		bp_futex_wait(sleepers, announced,
			      BP_MIN(waiting->slice_ns, waiting->deadline_ns - now_ns));
	}
	return 0;
}

static int check(const bp_channel *channel, int timeout_ms)
{
	return !channel || timeout_ms < -1 ? -EINVAL : bp_pool_check(channel->pool);
}

static inline int push(bp_channel *channel, bp_handle handle, const struct bp_range *range,
		       int timeout_ms)
{
	struct waiting waiting = { .timeout_ms = timeout_ms };
	struct bp_effect effect = { 0 };
	const bool given = bp_checker_give(channel->pool, handle);
	int r;

	do
		r = bp_queue_removed(&channel->queue)
			    ? -EPIPE
			    : bp_queue_push(&channel->queue, handle, range, &effect);
	while (r == -EAGAIN && (r = await(channel, BP_QUEUE_ROOM, &waiting)) == 0);
	if (r < 0)
		bp_checker_undo(channel->pool, handle, given);
	bp_pool_charge(channel->pool, effect.bytes);
	return r;
}

/* A message that raced with the channel's removal is released like those before it. */
static inline int finish_sending(const bp_channel *channel)
{
	bp_sleepers_wake(&channel->queue.entry->sleepers[BP_QUEUE_MESSAGE]);
	if (bp_unlikely(bp_queue_removed(&channel->queue)))
		bp_queue_drain(&channel->queue);
	return 0;
}

int bp_send(bp_channel *channel, bp_handle handle, int timeout_ms)
{
	int r = check(channel, timeout_ms);

	if (r == 0)
		r = push(channel, handle, NULL, timeout_ms);
	return r < 0 ? r : finish_sending(channel);
}

int bp_send_range(bp_channel *channel, bp_handle handle, size_t offset, size_t size, int timeout_ms)
{
	struct bp_buf buf;

	int r = check(channel, timeout_ms);
	if (r == 0)
		r = bp_lookup(channel->pool, handle, &buf);
	if (r < 0)
		return r;
	if (offset > buf.capacity || size > buf.capacity - offset)
		return -EINVAL;
	if (offset > UINT32_MAX || size > UINT32_MAX)
		return -EOVERFLOW;

	r = push(channel, handle, &(struct bp_range){ (uint32_t)offset, (uint32_t)size },
		 timeout_ms);
	return r < 0 ? r : finish_sending(channel);
}

/*
 * Leak tracking and checkers look at each message. A daemon of 0.1 would not catch up the head or
 * tail that a killed batch leaves, and its audit would take that for damage.
 */
static bool may_batch(const bp_channel *channel, size_t n)
{
	return n > 1 && channel->pool->fast_id != BP_NO_FAST_PATH &&
	       channel->pool->region.extension.id && !bp_queue_removed(&channel->queue);
}

/* Sends as many as go at once, or else one, for which it may wait. Returns how many. */
static int push_some(bp_channel *channel, const bp_handle *handles, size_t n, int timeout_ms)
{
	struct bp_effect effect = { 0 };
	const unsigned n_sent = may_batch(channel, n)
					? bp_queue_push_batch(&channel->queue, handles, n, &effect)
					: 0;

	bp_pool_charge(channel->pool, effect.bytes);
	if (n_sent > 0)
		return (int)n_sent;

	const int r = push(channel, handles[0], NULL, timeout_ms);
	return r < 0 ? r : 1;
}

int bp_send_batch(bp_channel *channel, const bp_handle *handles, size_t n, size_t *n_sent,
		  int timeout_ms)
{
	int r = handles && n > 0 && n_sent ? check(channel, timeout_ms) : -EINVAL;
	size_t done = 0;

	while (r >= 0 && done < n) {
		r = push_some(channel, handles + done, n - done, done == 0 ? timeout_ms : 0);
		done += (size_t)BP_MAX(r, 0);
	}
	if (done == 0)
		return r;
	*n_sent = done;
	return finish_sending(channel);
}

static inline void deliver(bp_pool *pool, const struct bp_message *message, struct bp_buf *buf,
			   const void *site)
{
	bp_output_buf(buf, &pool->region, message->index);
	bp_pool_charge(pool, (int64_t)buf->capacity);
	bp_track(pool, message->word_id, buf->handle, site);
	bp_checker_gain(pool, buf->handle);

	if (bp_unlikely(message->ranged)) {
		const size_t offset = BP_MIN(message->range.offset, buf->capacity);

		buf->data = (uint8_t *)buf->data + offset;
		buf->capacity -= offset;
		buf->size = BP_MIN(message->range.size, buf->capacity);
	}
}

static inline int pop(bp_channel *channel, struct bp_buf *buf, int timeout_ms, const void *site)
{
	struct waiting waiting = { .timeout_ms = timeout_ms };
	struct bp_message message;
	int r;

	do
		r = bp_queue_removed(&channel->queue) ? -EPIPE
						      : bp_queue_pop(&channel->queue, &message);
	while (r == -EAGAIN && (r = await(channel, BP_QUEUE_MESSAGE, &waiting)) == 0);
	if (r == 0)
		deliver(channel->pool, &message, buf, site);
	return r;
}

static inline int finish_receiving(const bp_channel *channel)
{
	bp_sleepers_wake(&channel->queue.entry->sleepers[BP_QUEUE_ROOM]);
	return 0;
}

int bp_recv_from(bp_channel *channel, struct bp_buf *buf, int timeout_ms, const void *site)
{
	int r = buf ? check(channel, timeout_ms) : -EINVAL;

	if (r == 0)
		r = pop(channel, buf, timeout_ms, site);
	return r < 0 ? r : finish_receiving(channel);
}

int bp_recv(bp_channel *channel, struct bp_buf *buf, int timeout_ms)
{
	return bp_recv_from(channel, buf, timeout_ms, __builtin_return_address(0));
}

/* Receives as many as come at once, which may be none. */
static unsigned pop_batch(bp_channel *channel, struct bp_buf *bufs, size_t n)
{
	struct bp_buffer buffers[BP_QUEUE_BATCH_MAX];
	const unsigned n_taken =
		may_batch(channel, n) ? bp_queue_pop_batch(&channel->queue, buffers, n) : 0;
	uint64_t bytes = 0;

	for (unsigned i = 0; i < n_taken; i++) {
		bufs[i] = (struct bp_buf){ buffers[i].handle, buffers[i].data, buffers[i].size,
					   buffers[i].capacity };
		bytes += buffers[i].capacity;
	}
	bp_pool_charge(channel->pool, (int64_t)bytes);
	return n_taken;
}

int bp_recv_batch(bp_channel *channel, struct bp_buf *bufs, size_t n, size_t *n_received,
		  int timeout_ms)
{
	const void *site = __builtin_return_address(0);
	int r = bufs && n > 0 && n_received ? check(channel, timeout_ms) : -EINVAL;
	size_t done = 0;

	while (r == 0 && done < n) {
		const unsigned n_taken = pop_batch(channel, bufs + done, n - done);
		struct bp_message message;

		if (n_taken > 0) {
			done += n_taken;
		} else if (done == 0) {
			r = pop(channel, bufs, timeout_ms, site);
			done = r == 0;
		} else if ((r = bp_queue_pop(&channel->queue, &message)) == 0) {
			deliver(channel->pool, &message, &bufs[done++], site);
		}
	}
	if (done == 0)
		return r;
	*n_received = done;
	return finish_receiving(channel);
}
