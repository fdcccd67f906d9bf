/* Sending and receiving: the waiting, waking and accounting around shm/share/queue.c. */
#include "client/alloc/quota.h"
#include "client/channel/channel.h"
#include "client/checker/checker.h"
#include "client/core/arguments.h"
#include "client/core/tracker.h"
#include "shm/message/envelope.h"
#include "shm/message/job.h"
#include "shm/message/returned.h"
#include "shm/share/cells.h"
#include "shm/share/queue-batch.h"

static bool has_message(void *channel, uint64_t unused)
{
	(void)unused;
	return bp_channel_has_message(&((bp_channel *)channel)->queue);
}

static bool has_room(void *object, uint64_t bytes)
{
	bp_channel *channel = object;

	return bp_post_has_room(&channel->queue, &channel->meter, bytes);
}

bool bp_channel_is_ready(bp_channel *channel, enum bp_queue_event event)
{
	return event == BP_QUEUE_MESSAGE
		       ? has_message(channel, 0)
		       : has_room(channel, bp_load_relaxed(&channel->refused_bytes));
}

static struct bp_wait wait_for(bp_channel *channel, enum bp_queue_event event, uint64_t bytes,
			       int timeout_ms)
{
	return (struct bp_wait){
		.pool = channel->pool,
		.queue = &channel->queue,
		.event = event,
		.spin = &channel->spins[event],
		.is_ready = event == BP_QUEUE_MESSAGE ? has_message : has_room,
		.object = channel,
		.detail = bytes,
		.timeout_ms = timeout_ms,
	};
}

/* The result of a call with timeout 0 that would have to wait. */
static int would_wait(const bp_channel *channel, enum bp_queue_event event)
{
	struct bp_poller *poller = channel->pollers[event];

	if (poller)
		bp_poller_rearm(poller);
	return -EAGAIN;
}

static int check(const bp_channel *channel, int timeout_ms)
{
	return !channel || timeout_ms < -1 ? -EINVAL : bp_pool_check(channel->pool);
}

static bp_noinline int push_limited(bp_channel *channel, bp_handle handle,
				    const struct bp_range *range, struct bp_effect *effect)
{
	const struct bp_content content = { .handle = handle,
					    .ranged = range,
					    .offset = range ? range->offset : 0,
					    .size = range ? range->size : 0 };

	return bp_post(&channel->queue, NULL, &channel->meter, &content, effect);
}

static inline int try_push(bp_channel *channel, bp_handle handle, const struct bp_range *range,
			   struct bp_refusal *refusal, struct bp_effect *effect)
{
	if (bp_queue_removed(&channel->queue))
		return -EPIPE;
	if (bp_unlikely(bp_post_is_limited(&channel->queue)))
		return push_limited(channel, handle, range, effect);
	return bp_push_unless_refused(refusal, &channel->queue, handle, range, effect);
}

static bp_noinline int push_when_ready(bp_channel *channel, bp_handle handle,
				       const struct bp_range *range, struct bp_effect *effect,
				       int timeout_ms)
{
	const struct bp_region *region = &channel->pool->region;

	int r = bp_ref_check(region, handle);
	if (r < 0)
		return r;

	const uint64_t bytes = bp_buffer_capacity(region, bp_handle_index(handle));
	if (timeout_ms == 0) {
		bp_store_relaxed(&channel->refused_bytes, bytes);
		return would_wait(channel, BP_QUEUE_ROOM);
	}

	struct bp_wait wait = wait_for(channel, BP_QUEUE_ROOM, bytes, timeout_ms);
	while ((r = bp_wait(&wait)) == 0 &&
	       (r = try_push(channel, handle, range, NULL, effect)) == -EAGAIN)
		;
	bp_wait_end(&wait, r);
	return r;
}

static inline int push(bp_channel *channel, bp_handle handle, const struct bp_range *range,
		       int timeout_ms)
{
	struct bp_refusal *refusal = timeout_ms == 0 ? &channel->refusal : NULL;
	struct bp_effect effect = { 0 };
	const bool given = bp_checker_give(channel->pool, handle);

	int r = bp_must_stand_back(&channel->queue, timeout_ms)
			? -EAGAIN
			: try_push(channel, handle, range, refusal, &effect);
	if (r == -EAGAIN)
		r = push_when_ready(channel, handle, range, &effect, timeout_ms);
	if (r < 0)
		bp_checker_undo(channel->pool, handle, given);
	bp_pool_charge(channel->pool, effect.bytes);
	return r;
}

static inline int finish_sending(const bp_channel *channel, size_t n)
{
	bp_post_announce(&channel->queue, n);
	return 0;
}

int bp_send(bp_channel *channel, bp_handle handle, int timeout_ms)
{
	int r = check(channel, timeout_ms);

	if (r == 0)
		r = push(channel, handle, NULL, timeout_ms);
	return r < 0 ? r : finish_sending(channel, 1);
}

int bp_send_range(bp_channel *channel, bp_handle handle, size_t offset, size_t size, int timeout_ms)
{
	struct bp_buf buf = { 0 };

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
	return r < 0 ? r : finish_sending(channel, 1);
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
	const unsigned n_sent = may_batch(channel, n) && !bp_post_is_limited(&channel->queue) &&
						!bp_must_stand_back(&channel->queue, timeout_ms)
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
	return finish_sending(channel, done);
}

static inline int deliver(bp_pool *pool, const struct bp_message *message, struct bp_buf *buf,
			  const void *site)
{
	bool sound = bp_output_buf(buf, &pool->region, message->index);
	const uint64_t capacity = buf->capacity;

	if (bp_unlikely(message->ranged))
		sound = sound && bp_narrow_buf(buf, message->range.offset, message->range.size);
	if (bp_unlikely(!sound))
		return bp_reject_damaged(&pool->region, buf->handle);
	bp_pool_charge(pool, (int64_t)capacity);
	bp_cells_remember(&pool->region, message->index, message->word_id);

	/* A message with a range may have had a header. Leak tracking overwrites the note. */
	if (bp_unlikely(message->ranged))
		bp_envelope_note_gone(&pool->region,
				      bp_note_read(&pool->region, message->word_id).envelope);
	bp_track(pool, message->word_id, buf->handle, site);
	bp_checker_gain(pool, buf->handle);
	return 0;
}

static inline int try_pop(const bp_channel *channel, struct bp_message *message)
{
	if (bp_queue_removed(&channel->queue))
		return -EPIPE;
	if (bp_unlikely(bp_returned_may_exist(channel->queue.entry)) &&
	    bp_channel_take_returned(&channel->queue, message))
		return 0;
	return bp_queue_pop(&channel->queue, message);
}

static bp_noinline int pop_when_ready(bp_channel *channel, struct bp_message *message,
				      int timeout_ms)
{
	int r;

	/* A returned job may have stood back for a message that another receiver then took. */
	if (timeout_ms == 0)
		return bp_returned_may_exist(channel->queue.entry) && try_pop(channel, message) == 0
			       ? 0
			       : would_wait(channel, BP_QUEUE_MESSAGE);

	struct bp_wait wait = wait_for(channel, BP_QUEUE_MESSAGE, 0, timeout_ms);
	while ((r = bp_wait(&wait)) == 0 && (r = try_pop(channel, message)) == -EAGAIN)
		;
	bp_wait_end(&wait, r);
	return r;
}

static inline int pop(bp_channel *channel, struct bp_buf *buf, int timeout_ms, const void *site)
{
	struct bp_message message;

	int r = try_pop(channel, &message);
	if (r == -EAGAIN)
		r = pop_when_ready(channel, &message, timeout_ms);
	return r < 0 ? r : deliver(channel->pool, &message, buf, site);
}

static inline int finish_receiving(const bp_channel *channel, size_t n)
{
	bp_wake(&channel->queue, BP_QUEUE_ROOM, n);
	return 0;
}

int bp_recv_from(bp_channel *channel, struct bp_buf *buf, int timeout_ms, const void *site)
{
	int r = buf ? check(channel, timeout_ms) : -EINVAL;

	if (r == 0)
		r = pop(channel, buf, timeout_ms, site);
	return r < 0 ? r : finish_receiving(channel, 1);
}

int bp_recv(bp_channel *channel, struct bp_buf *buf, int timeout_ms)
{
	return bp_recv_from(channel, buf, timeout_ms, BP_CALL_SITE);
}

/* Receives as many as come at once, which may be none. Damaged ones are dropped, and counted. */
static unsigned pop_batch(bp_channel *channel, struct bp_buf *bufs, size_t n)
{
	struct bp_buffer buffers[BP_QUEUE_BATCH_MAX];
	const unsigned n_taken =
		may_batch(channel, n) && !bp_returned_may_exist(channel->queue.entry)
			? bp_queue_pop_batch(&channel->queue, buffers, n)
			: 0;
	uint64_t bytes = 0;
	unsigned n_sound = 0;

	for (unsigned i = 0; i < n_taken; i++) {
		if (bp_unlikely(!buffers[i].sound)) {
			bp_reject_damaged(&channel->pool->region, buffers[i].handle);
			continue;
		}
		bufs[n_sound++] = (struct bp_buf){ buffers[i].handle, buffers[i].data,
						   buffers[i].size, buffers[i].capacity };
		bytes += buffers[i].capacity;
	}
	bp_pool_charge(channel->pool, (int64_t)bytes);
	return n_sound;
}

int bp_recv_batch(bp_channel *channel, struct bp_buf *bufs, size_t n, size_t *n_received,
		  int timeout_ms)
{
	const void *site = BP_CALL_SITE;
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
		} else if ((r = try_pop(channel, &message)) == 0) {
			done += deliver(channel->pool, &message, &bufs[done], site) == 0;
		}
	}
	if (done == 0)
		return r;
	*n_received = done;
	return finish_receiving(channel, done);
}
