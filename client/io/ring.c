/* The calls on an open ring. */
#include "client/io/ring.h"

static int check_usable(const bp_ring *ring)
{
	if (bp_unlikely(!ring))
		return -EINVAL;
	return bp_unlikely(ring->inherited) ? -ECHILD : 0;
}

/* What the caller asks for. */
struct request {
	enum bp_step_kind transfer;
	int fd;
	int64_t offset;
	uint64_t tag;
	bool fills;
};

static int check_room(const bp_ring *ring, int fd, unsigned unknown_flags)
{
	const int r = check_usable(ring);

	if (r < 0)
		return r;
	if (unknown_flags)
		return -EINVAL;
	if (fd < 0)
		return -EBADF;
	return ring->free_ops ? 0 : -EAGAIN;
}

static void begin(bp_ring *ring, const struct request *request, const struct bp_buf *range)
{
	struct bp_op *op = ring->free_ops;

	ring->free_ops = op->next_free;
	*op = (struct bp_op){ .step.fd = request->fd,
			      .transfer = request->transfer,
			      .range = *range,
			      .offset = request->offset,
			      .tag = request->tag,
			      .fills = request->fills };
	bp_op_begin(ring, op);
}

static int begin_on_range(bp_ring *ring, const struct request *request, const struct bp_buf *range,
			  unsigned unknown_flags, const void *site)
{
	struct bp_buf whole;
	int r = check_room(ring, request->fd, unknown_flags);

	if (r < 0)
		return r;
	if (!range || !bp_io_offset_is_valid(request->offset, range->size))
		return -EINVAL;
	r = bp_retain_from(ring->pool, range->handle, &whole, site);
	if (r < 0)
		return r;
	if (!bp_io_range_is_within(range, &whole)) {
		bp_release(ring->pool, range->handle);
		return -EINVAL;
	}
	begin(ring, request, range);
	return 0;
}

int bp_ring_read(bp_ring *ring, int fd, const struct bp_buf *range, int64_t offset, unsigned flags,
		 uint64_t tag)
{
	const bool fills = offset != BP_IO_STREAM || (flags & BP_IO_FILL);
	const struct request request = { BP_STEP_READ, fd, offset, tag, fills };

	return begin_on_range(ring, &request, range, flags & ~BP_IO_FILL,
			      __builtin_return_address(0));
}

int bp_ring_write(bp_ring *ring, int fd, const struct bp_buf *range, int64_t offset, unsigned flags,
		  uint64_t tag)
{
	const struct request request = { BP_STEP_WRITE, fd, offset, tag, true };

	return begin_on_range(ring, &request, range, flags, __builtin_return_address(0));
}

int bp_ring_send(bp_ring *ring, int fd, const struct bp_buf *range, unsigned flags, uint64_t tag)
{
	const enum bp_step_kind kind =
		flags & BP_IO_ZERO_COPY ? BP_STEP_SEND_ZERO_COPY : BP_STEP_SEND;
	const struct request request = { kind, fd, BP_IO_STREAM, tag, true };

	return begin_on_range(ring, &request, range, flags & ~BP_IO_ZERO_COPY,
			      __builtin_return_address(0));
}

int bp_ring_recv(bp_ring *ring, int fd, unsigned flags, uint64_t tag)
{
	const enum bp_step_kind kind = flags & BP_IO_REPEAT ? BP_STEP_RECV_REPEAT : BP_STEP_RECV;
	const struct request request = { kind, fd, BP_IO_STREAM, tag, false };
	const int r = check_room(ring, fd, flags & ~BP_IO_REPEAT);

	if (r < 0)
		return r;
	if (ring->provided.n_buffers == 0)
		return -EINVAL;
	begin(ring, &request, &(struct bp_buf){ 0 });
	return 0;
}

int bp_ring_submit(bp_ring *ring)
{
	int r = check_usable(ring);

	if (r < 0)
		return r;
	bp_windows_drop_stale(&ring->windows);
	r = ring->engine->run(ring->engine, 0);
	ring->engine->settle(ring->engine);
	return r;
}

int bp_ring_cancel(bp_ring *ring, uint64_t tag)
{
	bool found = false;
	int r = bp_ring_submit(ring);

	if (r < 0)
		return r;
	for (uint32_t i = 0; i < ring->depth && r >= 0; i++) {
		if (ring->ops[i].state == BP_OP_FREE || ring->ops[i].tag != tag)
			continue;
		found = true;
		r = bp_op_cancel(ring, &ring->ops[i]);
	}
	ring->engine->settle(ring->engine);
	return found ? r : -ENOENT;
}

static size_t reap(bp_ring *ring, struct bp_completion *completions, size_t n, bool *progress)
{
	struct bp_step_result result;
	size_t n_done = 0;

	while (n_done < n && ring->engine->next(ring->engine, &result)) {
		n_done += bp_op_advance(ring, &result, &completions[n_done]);
		*progress = true;
	}
	return n_done;
}

static int await(bp_ring *ring, struct bp_completion *completions, size_t n, size_t *n_completed,
		 int timeout_ms)
{
	int64_t left_ns = timeout_ms < 0 ? BP_ENGINE_FOR_EVER : timeout_ms * (int64_t)BP_NS_PER_MS;
	const int64_t deadline_ns = timeout_ms > 0 ? (int64_t)bp_now_ns() + left_ns : 0;

	for (;;) {
		bool progress = false;
		const int r = ring->engine->run(ring->engine, left_ns);
		const size_t n_done = reap(ring, completions, n, &progress);

		if (n_done > 0) {
			*n_completed = n_done;
			return 0;
		}
		/* A step that has ended may have a successor that ends at once. */
		if (!progress && r < 0)
			return r;
		if (!progress && left_ns == 0)
			return timeout_ms == 0 ? -EAGAIN : -ETIMEDOUT;
		if (timeout_ms > 0) {
			left_ns = deadline_ns - (int64_t)bp_now_ns();
			left_ns = BP_MAX(left_ns, 0);
		}
	}
}

int bp_ring_wait(bp_ring *ring, struct bp_completion *completions, size_t n, size_t *n_completed,
		 int timeout_ms)
{
	int r = check_usable(ring);

	if (r < 0)
		return r;
	if (!completions || n == 0 || !n_completed || timeout_ms < -1)
		return -EINVAL;
	bp_windows_drop_stale(&ring->windows);
	if (ring->counters.n_unfinished == 0)
		return timeout_ms == 0 ? -EAGAIN : -ENOENT;
	r = await(ring, completions, n, n_completed, timeout_ms);
	ring->engine->settle(ring->engine);
	return r;
}

int bp_ring_fd(bp_ring *ring, int *fd)
{
	const int r = fd ? check_usable(ring) : -EINVAL;

	if (r < 0)
		return r;
	*fd = ring->engine->fd;
	return 0;
}

int bp_ring_get_stats(bp_ring *ring, struct bp_io_stats *stats, size_t stats_size)
{
	const int r = check_usable(ring);

	if (r < 0)
		return r;
	bp_windows_drop_stale(&ring->windows);
	if (ring->engine->uring)
		bp_windows_describe(&ring->windows, &ring->counters);
	return bp_io_write_stats(ring->counters, stats, stats_size);
}
