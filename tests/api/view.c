/* ByteBufs that share memory: with views in this process, and through channels with others. */
#include <string.h>

#include "tests/api/kinds.h"

FOR_EACH_KIND(test_views_share_bytes_and_outlive_the_original)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "one two three");
	struct bp_bytebuf duplicate;
	struct bp_bytebuf slice;

	test_ok(bp_bytebuf_duplicate(&buf, &duplicate));
	test_ok(bp_bytebuf_slice(&buf, 4, 3, &slice));
	test_ok(bp_bytebuf_skip(&duplicate, 4));
	test_ok(bp_bytebuf_set_bytes(&slice, 0, "TWO", 3));
	test_equal(bp_bytebuf_write_u8(&slice, '!'), -ENOBUFS);
	assert_reads(&buf, "one TWO three");

	test_ok(bp_bytebuf_release(&buf));
	buf = bytebuf_of(allocator, "something new");
	assert_reads(&duplicate, "TWO three");
	test_ok(bp_bytebuf_release(&duplicate));
	assert_reads(&slice, "TWO");
	test_ok(bp_bytebuf_release(&slice));
	test_ok(bp_bytebuf_release(&buf));
}

FOR_EACH_KIND(test_each_retain_needs_a_release)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "counted");

	test_ok(bp_bytebuf_retain(&buf));
	test_ok(bp_bytebuf_retain(&buf));
	for (unsigned i = 0; i < 3; i++) {
		assert_reads(&buf, "counted");
		test_ok(bp_bytebuf_release(&buf));
	}
	test_equal(bp_bytebuf_release(&buf), -ESTALE);
}

FOR_EACH_KIND(test_discarding_moves_bytes_only_when_alone)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "one two three");
	const uint8_t *start = buf.data;
	struct bp_bytebuf word;

	test_ok(bp_bytebuf_read_slice(&buf, 4, &word));
	test_ok(bp_bytebuf_discard_read_bytes(&buf));
	test_same(buf.data, start + 4);
	test_equal(buf.capacity, 9);
	assert_reads(&word, "one ");

	test_ok(bp_bytebuf_release(&word));
	test_ok(bp_bytebuf_skip(&buf, 4));
	test_ok(bp_bytebuf_discard_read_bytes(&buf));
	test_ok(bp_bytebuf_write_bytes(&buf, " four go", 8));
	test_same(buf.data, start);
	assert_reads(&buf, "three four go");
	test_ok(bp_bytebuf_release(&buf));
}

POOL_TEST(test_shrinking_gives_memory_back)
{
	bp_allocator *allocator = open_allocator(f->pool, BP_ALLOCATOR_POOLED_DIRECT);
	struct bp_bytebuf buf = bytebuf_of(allocator, "small");

	test_ok(bp_bytebuf_set_capacity(&buf, CHUNK_BYTES));
	test_equal(test_stats(f->pool).live_bytes, CHUNK_BYTES);
	test_equal(bp_bytebuf_set_capacity(&buf, 4), -ERANGE);
	test_ok(bp_bytebuf_set_capacity(&buf, 5));
	test_equal(test_stats(f->pool).live_bytes, 16);
	assert_reads(&buf, "small");
	bp_allocator_close(allocator);
}

static int receive_and_append(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	struct bp_bytebuf first;
	struct bp_bytebuf second;
	bp_channel *channel = open_channel(pool, "words", 2);

	test_ok(bp_bytebuf_recv(channel, &first, PATIENCE_MS));
	test_ok(bp_bytebuf_recv(channel, &second, PATIENCE_MS));
	test_equal(first.reader_index, 0);
	test_equal(first.capacity, 3);
	test_ok(bp_bytebuf_set_u8(&first, 0, 'T'));
	/* There is room behind it, but the sender's bytes are there. */
	test_ok(bp_bytebuf_write_bytes(&first, "!!!", 3));
	assert_reads(&first, "Two!!!");
	step_done(f);

	step_await(f, 2);
	assert_reads(&second, " three");
	bp_close(pool);
	return 0;
}

POOL_TEST(test_neither_end_of_a_channel_disturbs_the_other)
{
	bp_channel *channel = open_channel(f->pool, "words", 2);

	for (enum bp_allocator_kind kind = BP_ALLOCATOR_POOLED_DIRECT;
	     kind <= BP_ALLOCATOR_UNPOOLED_DIRECT; kind++) {
		f->board->step = 0;

		const pid_t receiver = test_fork(receive_and_append, f);
		bp_allocator *allocator = open_allocator(f->pool, kind);
		struct bp_bytebuf buf = bytebuf_of(allocator, "one two three");
		struct bp_bytebuf view;

		test_ok(bp_bytebuf_slice(&buf, 4, 3, &view));
		test_ok(bp_bytebuf_send(channel, &view, 0));
		test_equal(bp_bytebuf_release(&view), -ESTALE);
		test_ok(bp_bytebuf_duplicate(&buf, &view));
		test_ok(bp_bytebuf_skip(&view, 7));
		test_ok(bp_bytebuf_send(channel, &view, 0));

		step_await(f, 1);
		assert_reads(&buf, "one Two three");
		test_ok(bp_bytebuf_skip(&buf, 4));
		test_ok(bp_bytebuf_discard_read_bytes(&buf));
		test_ok(bp_bytebuf_write_zeros(&buf, 1));
		memset(buf.data, 'x', buf.capacity);
		test_ok(bp_bytebuf_release(&buf));
		step_done(f);

		test_join(receiver);
		test_await_live(f->pool, 0);
		bp_allocator_close(allocator);
	}
}

POOL_TEST(test_sending_uses_up_one_reference_or_none)
{
	bp_channel *channel = open_channel(f->pool, "one", 1);
	bp_allocator *allocator = open_allocator(f->pool, BP_ALLOCATOR_POOLED_DIRECT);
	struct bp_bytebuf buf = bytebuf_of(allocator, "skip, send");
	struct bp_bytebuf received;
	struct bp_buf plain;

	test_ok(bp_bytebuf_skip(&buf, 6));
	test_ok(bp_bytebuf_retain(&buf));
	test_ok(bp_bytebuf_retain(&buf));
	test_ok(bp_bytebuf_send(channel, &buf, 0));
	test_equal(bp_bytebuf_send(channel, &buf, 0), -EAGAIN);
	test_ok(bp_bytebuf_release(&buf));
	test_equal(bp_bytebuf_send(channel, &buf, 1), -ETIMEDOUT);
	assert_reads(&buf, "send");

	test_ok(bp_recv(channel, &plain, 0));
	test_same(plain.data, buf.data + 6);
	test_equal(plain.size, 4);
	test_ok(bp_release(f->pool, plain.handle));

	test_ok(bp_bytebuf_skip(&buf, 4));
	test_ok(bp_bytebuf_send(channel, &buf, 0));
	test_equal(bp_bytebuf_send(channel, &buf, 0), -ESTALE);
	test_ok(bp_bytebuf_recv(channel, &received, 0));
	assert_reads(&received, "");
	test_ok(bp_bytebuf_release(&received));
	test_equal(bp_bytebuf_recv(channel, &received, 0), -EAGAIN);
	test_equal(test_stats(f->pool).live_buffers, 0);
	bp_allocator_close(allocator);
}

FOR_EACH_KIND(test_only_the_channels_own_memory_can_be_sent)
{
	bp_pool *other = test_connect(f->daemon);
	struct bp_bytebuf buf = bytebuf_of(allocator, "stays");

	test_equal(bp_bytebuf_send(open_channel(other, "other", 1), &buf, 0), -EXDEV);
	test_equal(bp_bytebuf_send(NULL, &buf, 0), -EINVAL);
	test_equal(bp_bytebuf_recv(NULL, &buf, 0), -EINVAL);
	assert_reads(&buf, "stays");
	test_ok(bp_bytebuf_release(&buf));
	bp_close(other);
}

POOL_TEST(test_wrapping_takes_over_a_reference)
{
	const struct bp_buf whole = alloc_filled(f->pool, 64, 1);
	struct bp_buf range = whole;
	struct bp_bytebuf buf;

	range.data = (uint8_t *)whole.data + 60;
	range.size = 5;
	test_equal(bp_bytebuf_wrap(f->pool, &range, &buf), -EINVAL);
	range.data = NULL;
	test_equal(bp_bytebuf_wrap(f->pool, &range, &buf), -EINVAL);

	range.data = memcpy((uint8_t *)whole.data + 60, "tail", 4);
	range.size = 4;
	test_ok(bp_bytebuf_wrap(f->pool, &range, &buf));
	test_ok(bp_bytebuf_write_u8(&buf, 's'));
	assert_reads(&buf, "tails");
	test_ok(bp_bytebuf_release(&buf));
	test_equal(bp_bytebuf_wrap(f->pool, &range, &buf), -ESTALE);
	test_equal(test_stats(f->pool).live_buffers, 0);
}
