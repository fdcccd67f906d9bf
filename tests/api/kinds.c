#include "tests/api/kinds.h"

#include <string.h>

bp_allocator *open_allocator(bp_pool *pool, enum bp_allocator_kind kind)
{
	const struct bp_allocator_options options = { .heap_bytes = POOL_BYTES };
	bp_allocator *allocator = NULL;

	test_ok(bp_allocator_open(pool, kind, &options, sizeof(options), &allocator));
	return allocator;
}

struct bp_bytebuf bytebuf_of(bp_allocator *allocator, const char *text)
{
	struct bp_bytebuf buf;

	test_ok(bp_bytebuf_alloc(allocator, strlen(text), BP_BYTEBUF_UNLIMITED, 0, &buf));
	test_ok(bp_bytebuf_write_bytes(&buf, text, strlen(text)));
	return buf;
}

void assert_reads(const struct bp_bytebuf *buf, const char *text)
{
	const char *bytes = (const char *)buf->data + buf->reader_index;
	const size_t size = bp_bytebuf_readable(buf);

	if (size != strlen(text) || memcmp(bytes, text, size) != 0)
		test_fail("it reads \"%.*s\", not \"%s\"", (int)size, bytes, text);
}

void for_each_kind(const struct fixture *f, void (*body)(const struct fixture *, bp_allocator *))
{
	for (enum bp_allocator_kind kind = BP_ALLOCATOR_POOLED_DIRECT;
	     kind <= BP_ALLOCATOR_UNPOOLED_HEAP; kind++) {
		const bool heap = kind >= BP_ALLOCATOR_POOLED_HEAP;
		bp_allocator *allocator = open_allocator(heap ? NULL : f->pool, kind);
		struct bp_stats stats;

		body(f, allocator);
		/* LeakSanitizer answers for the unpooled heap. */
		if (kind != BP_ALLOCATOR_UNPOOLED_HEAP) {
			test_ok(bp_allocator_get_stats(allocator, &stats, sizeof(stats)));
			test_equal(stats.live_buffers, 0);
		}
		bp_allocator_close(allocator);
	}
}
