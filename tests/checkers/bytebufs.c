/* ByteBufs of all four kinds. */
#include "tests/checkers/scenario.h"

static bp_allocator *allocator;
static struct bp_bytebuf buf, view;

static void open_and_make(enum bp_allocator_kind kind)
{
	const struct bp_allocator_options options = { .heap_bytes = 16 << 20 };

	must(bp_allocator_open(pool, kind, &options, sizeof(options), &allocator));
	must(bp_bytebuf_alloc(allocator, 64, BP_BYTEBUF_UNLIMITED, BP_BYTEBUF_ZEROED, &buf));
	must(bp_bytebuf_write_zeros(&buf, 64));
}

/* The unpooled heap is malloc(), which the checkers follow by themselves. */
SCENARIO(bytebuf_growth_and_views, ONE_THREAD)
{
	for (int kind = BP_ALLOCATOR_POOLED_DIRECT; kind <= BP_ALLOCATOR_POOLED_HEAP; kind++) {
		open_and_make((enum bp_allocator_kind)kind);

		uint8_t *data = buf.data;
		must(bp_bytebuf_write_zeros(&buf, 100000));
		forbidden(data);

		data = buf.data;
		must(bp_bytebuf_slice(&buf, 8, 16, &view));
		must(bp_bytebuf_release(&buf));
		use(view.data, 16);
		must(bp_bytebuf_release(&view));
		forbidden(data + 8);
		bp_allocator_close(allocator);
	}
}

static void receive_a_bytebuf(void)
{
	must(bp_bytebuf_recv(channel, &view, TIMEOUT_MS));
	use(view.data, view.writer_index);
	must(bp_bytebuf_release(&view));
}

SCENARIO(bytebuf_send, HAND_OFF)
{
	open_and_make(BP_ALLOCATOR_POOLED_DIRECT);

	uint8_t *data = buf.data;
	use(data, 64);
	must(bp_bytebuf_send(channel, &buf, 0));
	forbidden(data);
	elsewhere(receive_a_bytebuf);
	bp_allocator_close(allocator);
}

static void use_and_release_the_view(void)
{
	use(view.data, 64);
	must(bp_bytebuf_release(&view));
}

static void use_and_release_the_bytebuf(void)
{
	use(buf.data, 64);
	must(bp_bytebuf_release(&buf));
}

/* The last release frees the memory, after the other thread's use. */
static void share_with_a_thread(enum bp_allocator_kind kind, bool through_a_view, bool moving_bytes)
{
	open_and_make(kind);
	must(through_a_view ? bp_bytebuf_duplicate(&buf, &view) : bp_bytebuf_retain(&buf));
	elsewhere_after_us(through_a_view ? use_and_release_the_view : use_and_release_the_bytebuf);
	if (moving_bytes) {
		must(bp_bytebuf_skip(&buf, 1));
		must(bp_bytebuf_discard_read_bytes(&buf));
	}
	must(bp_bytebuf_release(&buf));
	must(bp_bytebuf_alloc(allocator, 64, 64, 0, &buf));
	use_and_release_the_bytebuf();
	bp_allocator_close(allocator);
}

SCENARIO(bytebuf_shared_between_threads, HAND_OFF)
{
	for (int kind = BP_ALLOCATOR_POOLED_DIRECT; kind <= BP_ALLOCATOR_UNPOOLED_HEAP; kind++) {
		share_with_a_thread((enum bp_allocator_kind)kind, false, false);
		share_with_a_thread((enum bp_allocator_kind)kind, true, false);
		share_with_a_thread((enum bp_allocator_kind)kind, true, true);
	}
}
