/* Writes that grow a ByteBuf, from a source anywhere in the memory that it had before. */
#include <string.h>

#include "tests/bytebuf/plain.h"

#define WHOLE_BYTES 200

enum source {
	SECOND_VIEW, /* which keeps the old memory alive, and makes the ByteBuf move */
	BARE_POINTER, /* the ByteBuf is the only holder, and grows in place if it has room */
};

/* The destination is the first `head` bytes of the memory, less `n_discarded` at its start. */
static void write_from_own_memory(bp_allocator *allocator, unsigned flags, enum source source)
{
	const size_t head = 1 + plain_below(WHOLE_BYTES - 1), n_discarded = plain_below(head);
	const size_t from = plain_below(WHOLE_BYTES), size = 1 + plain_below(WHOLE_BYTES - from);
	const size_t n_kept = head - n_discarded;
	uint8_t bytes[WHOLE_BYTES];
	struct bp_bytebuf whole, buf;

	test_fill(bytes, sizeof(bytes), plain_seed);
	test_ok(bp_bytebuf_alloc(allocator, WHOLE_BYTES, BP_BYTEBUF_UNLIMITED, flags, &whole));
	test_ok(bp_bytebuf_write_bytes(&whole, bytes, WHOLE_BYTES));
	test_ok(bp_bytebuf_duplicate(&whole, &buf));
	test_ok(bp_bytebuf_set_writer_index(&buf, head));
	test_ok(bp_bytebuf_set_capacity(&buf, head));
	test_ok(bp_bytebuf_skip(&buf, n_discarded));
	test_ok(bp_bytebuf_discard_read_bytes(&buf));

	if (source == SECOND_VIEW) {
		test_ok(bp_bytebuf_skip(&whole, from));
		test_ok(bp_bytebuf_write_from(&buf, &whole, size));
		test_equal_bytes(whole.data, bytes, WHOLE_BYTES);
		test_ok(bp_bytebuf_release(&whole));
	} else {
		const uint8_t *pointer = whole.data + from;

		test_ok(bp_bytebuf_release(&whole));
		test_ok(bp_bytebuf_write_bytes(&buf, pointer, size));
	}
	test_equal(bp_bytebuf_readable(&buf), n_kept + size);
	test_equal_bytes(buf.data, bytes + n_discarded, n_kept);
	test_equal_bytes(buf.data + n_kept, bytes + from, size);
	for (size_t i = buf.writer_index; flags & BP_BYTEBUF_ZEROED && i < buf.capacity; i++)
		test_equal(buf.data[i], 0);
	test_ok(bp_bytebuf_release(&buf));
}

FOR_EACH_KIND(test_a_growing_write_may_come_from_anywhere_in_the_old_memory)
{
	plain_seed = test_seed();
	for (unsigned i = 0; i < 50; i++) {
		write_from_own_memory(allocator, 0, SECOND_VIEW);
		write_from_own_memory(allocator, 0, BARE_POINTER);
		write_from_own_memory(allocator, BP_BYTEBUF_ZEROED, SECOND_VIEW);
		write_from_own_memory(allocator, BP_BYTEBUF_ZEROED, BARE_POINTER);
	}
}

FOR_EACH_KIND(test_a_bytebuf_may_be_its_own_source)
{
	struct bp_bytebuf buf = bytebuf_of(allocator, "0123456789abcdef");

	test_ok(bp_bytebuf_write_from(&buf, &buf, 10));
	assert_reads(&buf, "abcdef0123456789");
	test_ok(bp_bytebuf_release(&buf));
}

POOL_TEST(test_a_message_may_be_appended_to_one_that_it_overlaps)
{
	bp_allocator *allocator = open_allocator(f->pool, BP_ALLOCATOR_POOLED_DIRECT);
	bp_channel *channel = open_channel(f->pool, "frames", 2);
	struct bp_bytebuf frame = bytebuf_of(allocator, "head and body");
	struct bp_bytebuf head;

	test_ok(bp_bytebuf_slice(&frame, 0, 5, &head));
	test_ok(bp_bytebuf_send(channel, &head, 0));
	test_ok(bp_bytebuf_send(channel, &frame, 0));
	test_ok(bp_bytebuf_recv(channel, &head, 0));
	test_ok(bp_bytebuf_recv(channel, &frame, 0));
	test_ok(bp_bytebuf_write_from(&head, &frame, bp_bytebuf_readable(&frame)));
	assert_reads(&head, "head head and body");
	bp_allocator_close(allocator);
}
