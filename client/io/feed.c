#include "client/io/feed.h"

#include <sys/mman.h>

/* A failing allocation searches the whole pool, so it is not repeated for each completion. */
#define RETRY_NS BP_NS_PER_MS

static size_t shared_bytes(const struct bp_feed *feed)
{
	return feed->n_entries * sizeof(struct io_uring_buf);
}

int bp_feed_init(struct bp_feed *feed, bp_pool *pool, uint32_t n_buffers, uint32_t buffer_bytes)
{
	*feed = (struct bp_feed){ .pool = pool, .buffer_bytes = buffer_bytes };
	if (n_buffers == 0)
		return 0;
	feed->buffers = calloc(n_buffers, sizeof(*feed->buffers));
	feed->empty_ids = calloc(n_buffers, sizeof(*feed->empty_ids));
	if (!feed->buffers || !feed->empty_ids)
		return -ENOMEM;
	feed->n_entries = 1U << bp_log2_up(n_buffers);

	void *shared = mmap(NULL, shared_bytes(feed), PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (shared == MAP_FAILED)
		return bp_errno();
	feed->shared = shared;
	/* The kernel pins these pages; copy-on-write must never move us to others. */
	if (madvise(shared, shared_bytes(feed), MADV_DONTFORK) < 0)
		return bp_errno();
	io_uring_buf_ring_init(feed->shared);
	for (uint32_t id = 0; id < n_buffers; id++)
		feed->empty_ids[id] = (uint16_t)id;
	feed->n_buffers = n_buffers;
	feed->n_empty = n_buffers;
	return 0;
}

void bp_feed_fini(struct bp_feed *feed)
{
	if (feed->shared)
		munmap(feed->shared, shared_bytes(feed));
	free(feed->buffers);
	free(feed->empty_ids);
}

void bp_feed_forked(struct bp_feed *feed)
{
	feed->shared = NULL;
}

void bp_feed_offer(struct bp_feed *feed, uint16_t id)
{
	io_uring_buf_ring_add(feed->shared, feed->buffers[id].data, feed->buffer_bytes, id,
			      io_uring_buf_ring_mask(feed->n_entries), 0);
	io_uring_buf_ring_advance(feed->shared, 1);
}

int bp_feed_refill(struct bp_feed *feed)
{
	if (bp_unlikely(feed->retry_ns != 0) && bp_now_ns() < feed->retry_ns)
		return -ENOMEM;
	feed->retry_ns = 0;
	while (feed->n_empty > 0) {
		const uint16_t id = feed->empty_ids[feed->n_empty - 1];
		const int r = bp_alloc(feed->pool, feed->buffer_bytes, &feed->buffers[id]);

		if (r < 0) {
			feed->retry_ns = bp_now_ns() + RETRY_NS;
			return r;
		}
		feed->n_empty--;
		bp_feed_offer(feed, id);
	}
	return 0;
}

void bp_feed_release(struct bp_feed *feed)
{
	for (uint32_t id = 0; id < feed->n_buffers; id++) {
		if (feed->buffers[id].handle)
			bp_release(feed->pool, feed->buffers[id].handle);
		feed->buffers[id].handle = 0;
	}
}

struct bp_buf bp_feed_take(struct bp_feed *feed, uint16_t id, size_t bytes)
{
	struct bp_buf taken = feed->buffers[id];

	feed->buffers[id].handle = 0;
	feed->empty_ids[feed->n_empty++] = id;
	taken.size = bytes;
	bp_set_size(feed->pool, taken.handle, bytes);
	return taken;
}

int32_t bp_feed_recv(struct bp_feed *feed, int fd, uint32_t *cqe_flags)
{
	if (feed->head == feed->shared->tail)
		return -ENOBUFS;

	const uint16_t id = feed->shared->bufs[feed->head & (feed->n_entries - 1)].bid;
	const ssize_t n = recv(fd, feed->buffers[id].data, feed->buffer_bytes, MSG_DONTWAIT);

	if (n < 0)
		return bp_errno();
	feed->head++;
	*cqe_flags = IORING_CQE_F_BUFFER | (uint32_t)id << IORING_CQE_BUFFER_SHIFT;
	return (int32_t)n;
}
