/* Runs a test of ByteBuf once for each kind of allocator. */
#pragma once

#include "tests/harness/fixture.h"

/* With a pooled heap of POOL_BYTES. `pool` may be NULL. */
bp_allocator *open_allocator(bp_pool *pool, enum bp_allocator_kind kind);

/* An unlimited ByteBuf whose readable bytes are `text`, with no room to spare. */
struct bp_bytebuf bytebuf_of(bp_allocator *allocator, const char *text);
void assert_reads(const struct bp_bytebuf *buf, const char *text);

/* Also asserts that `body` leaves no buffer live. */
void for_each_kind(const struct fixture *f, void (*body)(const struct fixture *, bp_allocator *));

/* Defines the test `name`, with the body that follows, in which `f` and `allocator` are set. */
#define FOR_EACH_KIND(name) \
	static void name##_body(const struct fixture *f, bp_allocator *allocator); \
	POOL_TEST(name) \
	{ \
		for_each_kind(f, name##_body); \
	} \
	static void name##_body(const struct fixture *f __attribute__((unused)), \
				bp_allocator *allocator)
