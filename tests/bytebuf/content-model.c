/* Random calls on one ByteBuf, each checked against the plain model. */
#include <string.h>

#include "tests/bytebuf/plain.h"

#define ROUNDS 150
#define STEPS 60

static struct bp_bytebuf buf;
static struct {
	uint8_t bytes[PLAIN_BYTES];
	size_t reader, writer;
} model;

static int expect_get(size_t index, size_t size)
{
	return plain_within(index, size, model.writer) ? 0 : -ENODATA;
}

/* These two also do to the model what the call should do. */
static int expect_set(size_t index, const uint8_t *bytes, size_t size)
{
	if (!plain_within(index, size, buf.capacity))
		return -ERANGE;
	memmove(model.bytes + index, bytes, size);
	return 0;
}

static int expect_write(const uint8_t *bytes, size_t size)
{
	if (!plain_within(model.writer, size, PLAIN_BYTES))
		return -ENOBUFS;
	memmove(model.bytes + model.writer, bytes, size);
	model.writer += size;
	return 0;
}

#define STEP_NUMBER(type, T, size) \
	static void step_##type(void) \
	{ \
		const size_t index = plain_argument(buf.capacity); \
		const uint64_t bits = test_random(&plain_seed); \
		uint8_t stored[size]; \
		T value; \
\
		plain_set_bits(&value, sizeof(value), bits); \
		plain_store(#type, stored, size, bits); \
		test_equal(bp_bytebuf_set_##type(&buf, index, value), \
			   expect_set(index, stored, size)); \
		test_equal(bp_bytebuf_write_##type(&buf, value), expect_write(stored, size)); \
		test_equal(bp_bytebuf_get_##type(&buf, index, &value), expect_get(index, size)); \
		if (expect_get(index, size) == 0) \
			test_equal(plain_bits(&value, sizeof(value)), \
				   plain_load(#type, model.bytes + index, size)); \
		test_equal(bp_bytebuf_read_##type(&buf, &value), expect_get(model.reader, size)); \
		if (expect_get(model.reader, size) < 0) \
			return; \
		test_equal(plain_bits(&value, sizeof(value)), \
			   plain_load(#type, model.bytes + model.reader, size)); \
		model.reader += (size); \
	}
BP_BYTEBUF_TYPES_(STEP_NUMBER)

static void step_number(void)
{
#define STEP_NAME(type, T, size) step_##type,
	static void (*const steps[])(void) = { BP_BYTEBUF_TYPES_(STEP_NAME) };

	steps[plain_below(BP_ARRAY_SIZE(steps))]();
}

/* Some bytes to store or to look for: new ones, or a part of the ByteBuf itself. */
struct sample {
	const uint8_t *bytes;
	uint8_t copy[24];
	size_t size;
};

static void take_sample(struct sample *sample, size_t max_size)
{
	const size_t index = plain_below(model.writer + 1);

	sample->size = plain_below(max_size + 1);
	sample->bytes = sample->copy;
	plain_fill(sample->copy, sample->size);
	if (plain_below(2) && expect_get(index, sample->size) == 0) {
		sample->bytes = buf.data + index;
		memcpy(sample->copy, model.bytes + index, sample->size);
	}
}

static void step_store_string(void)
{
	const enum bp_charset charset = plain_charset();
	const size_t index = plain_argument(buf.capacity);
	const bool writes = plain_below(3) > 0;
	uint8_t encoded[2 * PLAIN_BYTES];
	struct sample text;
	size_t size = SIZE_MAX;

	take_sample(&text, sizeof(text.copy));

	const long n = plain_encode(text.copy, text.size, charset, encoded);
	const char *source = (const char *)text.bytes;
	const int r =
		writes ? bp_bytebuf_write_string(&buf, source, text.size, charset, &size)
		       : bp_bytebuf_set_string(&buf, index, source, text.size, charset, &size);

	if (n < 0)
		test_equal(r, n);
	else
		test_equal(r, writes ? expect_write(encoded, (size_t)n)
				     : expect_set(index, encoded, (size_t)n));
	test_equal(size, r == 0 ? (size_t)n : SIZE_MAX);
}

static void step_load_string(void)
{
	const enum bp_charset charset = plain_charset();
	const bool reads = plain_below(2);
	const size_t index = reads ? model.reader : plain_argument(model.writer);
	const size_t size = plain_argument(model.writer / 2);
	char *text = NULL;
	size_t text_size = 0;
	const int r = reads ? bp_bytebuf_read_string(&buf, size, charset, &text, &text_size)
			    : bp_bytebuf_get_string(&buf, index, size, charset, &text, &text_size);

	if (expect_get(index, size) < 0)
		test_equal(r, -ENODATA);
	else
		plain_assert_decoded(model.bytes + index, size, charset, r, text, text_size);
	model.reader += reads && r == 0 ? size : 0;
}

static void step_move_within(void)
{
	static const uint8_t zeros[PLAIN_BYTES];
	const size_t to = plain_argument(buf.capacity), from = plain_argument(model.writer);
	const size_t size = plain_argument(model.writer);
	struct sample sample;

	test_equal(bp_bytebuf_set_from(&buf, to, &buf, from, size),
		   expect_get(from, size) < 0 ? -ENODATA
					      : expect_set(to, model.bytes + from, size));
	if (plain_below(4) == 0)
		test_equal(bp_bytebuf_set_zeros(&buf, from, size), expect_set(from, zeros, size));
	take_sample(&sample, sizeof(sample.copy));
	test_equal(bp_bytebuf_write_bytes(&buf, sample.bytes, sample.size),
		   expect_write(sample.copy, sample.size));
}

static int is_wanted(void *wanted, uint8_t byte)
{
	return byte == *(uint8_t *)wanted;
}

static void step_search(void)
{
	const size_t from = plain_argument(model.writer), to = plain_argument(model.writer);
	uint8_t byte;
	struct sample needle;
	size_t index;

	plain_fill(&byte, 1);
	take_sample(&needle, 4);

	const long first = plain_find(model.bytes, model.writer, from, to, &byte, 1);
	const size_t n_readable = model.writer - model.reader;

	plain_assert_found(bp_bytebuf_index_of(&buf, from, to, byte, &index), &index, first);
	plain_assert_found(bp_bytebuf_for_each_byte(&buf, from, to, is_wanted, &byte, &index),
			   &index, first);
	plain_assert_found(
		bp_bytebuf_find(&buf, from, to, needle.bytes, needle.size, &index), &index,
		plain_find(model.bytes, model.writer, from, to, needle.copy, needle.size));
	plain_assert_found(
		bp_bytebuf_bytes_before(&buf, byte, &index), &index,
		plain_find(model.bytes + model.reader, n_readable, 0, n_readable, &byte, 1));
}

static void step_copy_and_compare(void)
{
	const bool reads = plain_below(4) == 0;
	const size_t index = reads || plain_below(2) ? model.reader : plain_argument(model.writer);
	const size_t size = plain_argument(model.writer - model.reader);
	struct bp_bytebuf copy;
	int order, equal;
	int32_t hash;
	const int r = reads ? bp_bytebuf_read_copy(&buf, size, &copy)
			    : bp_bytebuf_copy(&buf, index, size, &copy);

	test_equal(r, expect_get(index, size));
	if (r < 0)
		return;
	model.reader += reads ? size : 0;
	test_true(copy.kind == buf.kind && copy.max_capacity == PLAIN_BYTES);
	test_true(copy.capacity == size && bp_bytebuf_readable(&copy) == size);
	test_equal_bytes(copy.data, model.bytes + index, size);

	const uint8_t *readable = model.bytes + model.reader;
	const int expected = plain_compare(readable, model.writer - model.reader, copy.data, size);

	test_ok(bp_bytebuf_compare(&buf, &copy, &order));
	test_equal(order, expected);
	test_ok(bp_bytebuf_compare(&copy, &buf, &order));
	test_equal(order, -expected);
	test_ok(bp_bytebuf_equal(&buf, &copy, &equal));
	test_equal(equal, expected == 0);
	test_ok(bp_bytebuf_hash(&buf, &hash));
	test_equal(hash, plain_hash(readable, model.writer - model.reader));

	memset(copy.data, '!', size); /* which must not show in the original */
	test_ok(bp_bytebuf_release(&copy));
}

FOR_EACH_KIND(test_random_calls_agree_with_the_model)
{
	static void (*const steps[])(void) = { step_number,	 step_store_string,
					       step_load_string, step_move_within,
					       step_search,	 step_copy_and_compare };
	enum bp_allocator_kind kind;

	plain_seed = test_seed();
	test_ok(bp_allocator_get_kind(allocator, &kind));
	/* Unpooled direct memory costs a request to the daemon each time. */
	for (unsigned n = kind == BP_ALLOCATOR_UNPOOLED_DIRECT ? ROUNDS / 10 : ROUNDS; n > 0; n--) {
		memset(&model, 0, sizeof(model));
		test_ok(bp_bytebuf_alloc(allocator, plain_below(32), PLAIN_BYTES, BP_BYTEBUF_ZEROED,
					 &buf));
		for (unsigned i = 0; i < STEPS; i++) {
			steps[plain_below(BP_ARRAY_SIZE(steps))]();
			test_equal(buf.reader_index, model.reader);
			test_equal(buf.writer_index, model.writer);
			test_equal_bytes(buf.data, model.bytes, buf.capacity);
		}
		test_ok(bp_bytebuf_release(&buf));
	}
}
