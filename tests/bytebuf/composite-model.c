/*
 * Random calls on a composite, checked against one array of bytes and a list of lengths. The
 * components are small and of mixed kinds, so that most calls straddle several.
 */
#include <string.h>

#include "tests/bytebuf/plain.h"

#define ROUNDS 300
#define STEPS 80
#define COMPONENT_BYTES 8
#define COMPONENTS (PLAIN_BYTES / COMPONENT_BYTES)

static bp_allocator *allocators[3];
static bp_composite *composite;
static struct {
	uint8_t bytes[PLAIN_BYTES];
	size_t lengths[COMPONENTS];
	size_t count, size, reader;
} model;

static size_t start_of(size_t position)
{
	size_t start = 0;

	while (position > 0)
		start += model.lengths[--position];
	return start;
}

static int expect_get(size_t index, size_t size)
{
	return plain_within(index, size, model.size) ? 0 : -ENODATA;
}

static void assert_holds(const bp_composite *actual, const uint8_t *bytes, size_t size)
{
	struct bp_buf ranges[2 * COMPONENTS];
	size_t n_ranges, at = 0;
	int32_t hash;

	test_equal(bp_composite_readable(actual), size);
	test_ok(bp_composite_readable_ranges(actual, ranges, BP_ARRAY_SIZE(ranges), &n_ranges));
	for (size_t i = 0; i < n_ranges; at += ranges[i++].size) {
		test_true(ranges[i].size > 0 && plain_within(at, ranges[i].size, size));
		test_equal_bytes(ranges[i].data, bytes + at, ranges[i].size);
	}
	test_equal(at, size);
	test_ok(bp_composite_hash(actual, &hash));
	test_equal(hash, plain_hash(bytes, size));
}

static void step_insert(void)
{
	const size_t position = plain_argument(model.count),
		     size = plain_below(COMPONENT_BYTES + 1);
	uint8_t bytes[COMPONENT_BYTES];
	struct bp_bytebuf buf;

	if (model.count == COMPONENTS)
		return;
	plain_fill(bytes, size);
	buf = bytebuf_of(allocators[plain_below(BP_ARRAY_SIZE(allocators))], "read");
	test_ok(bp_bytebuf_skip(&buf, 4));
	test_ok(bp_bytebuf_write_bytes(&buf, bytes, size));
	test_equal(position == model.count ? bp_composite_append(composite, &buf)
					   : bp_composite_insert(composite, position, &buf),
		   position <= model.count ? 0 : -ERANGE);
	test_ok(bp_bytebuf_release(&buf));
	if (position > model.count)
		return;

	const size_t start = start_of(position);

	memmove(model.bytes + start + size, model.bytes + start, model.size - start);
	memcpy(model.bytes + start, bytes, size);
	for (size_t i = model.count++; i > position; i--)
		model.lengths[i] = model.lengths[i - 1];
	model.lengths[position] = size;
	model.size += size;
	model.reader += start < model.reader ? size : 0;
}

static void remove_byte(size_t position)
{
	const size_t start = start_of(position);

	memmove(model.bytes + start, model.bytes + start + 1, --model.size - start);
	model.lengths[position]--;
	model.reader -= start < model.reader;
}

static void remove_component(size_t position)
{
	while (model.lengths[position] > 0)
		remove_byte(position);
	for (model.count--; position < model.count; position++)
		model.lengths[position] = model.lengths[position + 1];
}

static void step_remove(void)
{
	const size_t position = plain_argument(model.count), n = plain_argument(2);
	const bool valid = plain_within(position, n, model.count);

	test_equal(bp_composite_remove(composite, position, n), valid ? 0 : -ERANGE);
	for (size_t i = 0; valid && i < n; i++)
		remove_component(position);
}

static void step_move_reader(void)
{
	const size_t n = plain_argument(model.size);

	if (plain_below(8) == 0) {
		test_ok(bp_composite_discard_read_bytes(composite));
		while (model.count > 0 && model.lengths[0] <= model.reader)
			remove_component(0);
		while (model.reader > 0)
			remove_byte(0);
	} else if (plain_below(3) == 0) {
		test_equal(bp_composite_skip(composite, n), expect_get(model.reader, n));
		model.reader += expect_get(model.reader, n) == 0 ? n : 0;
	} else {
		test_equal(bp_composite_set_reader_index(composite, n),
			   n <= model.size ? 0 : -ERANGE);
		model.reader = n <= model.size ? n : model.reader;
	}
}

/* The other side of the copy is one of the composite's own components. */
static void step_move_within(void)
{
	const size_t position = plain_argument(model.count), index = plain_argument(model.size);
	struct bp_bytebuf own;
	size_t start;

	test_equal(bp_composite_component(composite, position, &own, &start),
		   position < model.count ? 0 : -ERANGE);
	if (position >= model.count)
		return;
	test_equal(start, start_of(position));

	const size_t size = model.lengths[position];
	const size_t near = plain_below(2) ? index : start + plain_below(9) - 4;
	const bool valid = expect_get(near, size) == 0;
	const bool sets = plain_below(2);

	test_equal(bp_bytebuf_readable(&own), size);
	if (sets)
		test_equal(bp_composite_set_bytes(composite, near, own.data, size),
			   valid ? 0 : -ERANGE);
	else
		test_equal(bp_composite_get_bytes(composite, near, own.data, size),
			   valid ? 0 : -ENODATA);
	if (valid)
		memmove(model.bytes + (sets ? near : start), model.bytes + (sets ? start : near),
			size);
	test_ok(bp_bytebuf_release(&own));
}

#define STEP_NUMBER(type, T, n) \
	static void step_##type(void) \
	{ \
		const size_t index = plain_argument(model.size); \
		const uint64_t bits = test_random(&plain_seed); \
		const bool valid = expect_get(index, n) == 0; \
		T value; \
\
		test_equal(bp_composite_get_##type(composite, index, &value), \
			   valid ? 0 : -ENODATA); \
		if (valid) { \
			test_equal(plain_bits(&value, sizeof(value)), \
				   plain_load(#type, model.bytes + index, n)); \
			plain_store(#type, model.bytes + index, n, bits); \
		} \
		plain_set_bits(&value, sizeof(value), bits); \
		test_equal(bp_composite_set_##type(composite, index, value), valid ? 0 : -ERANGE); \
		test_equal(bp_composite_read_##type(composite, &value), \
			   expect_get(model.reader, n)); \
		if (expect_get(model.reader, n) < 0) \
			return; \
		test_equal(plain_bits(&value, sizeof(value)), \
			   plain_load(#type, model.bytes + model.reader, n)); \
		model.reader += (n); \
	}
BP_BYTEBUF_TYPES_(STEP_NUMBER)

static void step_number(void)
{
#define STEP_NAME(type, T, size) step_##type,
	static void (*const steps[])(void) = { BP_BYTEBUF_TYPES_(STEP_NAME) };

	steps[plain_below(BP_ARRAY_SIZE(steps))]();
}

static void step_read(void)
{
	const enum bp_charset charset = plain_charset();
	const size_t size = plain_argument(12);
	const bool as_text = plain_below(2);
	uint8_t bytes[PLAIN_BYTES];
	char *text = NULL;
	size_t text_size = 0;
	const int r =
		as_text ? bp_composite_read_string(composite, size, charset, &text, &text_size)
			: bp_composite_read_bytes(composite, bytes, size);

	if (!as_text || expect_get(model.reader, size) < 0)
		test_equal(r, expect_get(model.reader, size));
	else
		plain_assert_decoded(model.bytes + model.reader, size, charset, r, text, text_size);
	if (!as_text && r == 0)
		test_equal_bytes(bytes, model.bytes + model.reader, size);
	model.reader += r == 0 ? size : 0;
}

static void step_search(void)
{
	const size_t from = plain_argument(model.size), to = plain_argument(model.size);
	const size_t size = plain_below(5);
	uint8_t needle[4];
	size_t index;

	plain_fill(needle, sizeof(needle));
	plain_assert_found(bp_composite_index_of(composite, from, to, needle[0], &index), &index,
			   plain_find(model.bytes, model.size, from, to, needle, 1));
	plain_assert_found(bp_composite_find(composite, from, to, needle, size, &index), &index,
			   plain_find(model.bytes, model.size, from, to, needle, size));
}

static void step_slice(void)
{
	const bool reads = plain_below(4) == 0;
	const size_t index = reads || plain_below(2) ? model.reader : plain_argument(model.size);
	const size_t size = plain_argument(model.size - model.reader);
	uint8_t twice[2 * PLAIN_BYTES];
	bp_composite *slice = NULL;
	struct bp_bytebuf copy;
	int order;
	const int r = reads ? bp_composite_read_slice(composite, size, &slice)
			    : bp_composite_slice(composite, index, size, &slice);

	test_equal(r, expect_get(index, size));
	test_equal(bp_composite_copy(composite, index, size, allocators[0], &copy), r);
	if (r < 0)
		return;
	model.reader += reads ? size : 0;
	test_equal(bp_bytebuf_readable(&copy), size);
	test_equal_bytes(copy.data, model.bytes + index, size);
	test_ok(bp_bytebuf_release(&copy));

	test_ok(bp_composite_compare(composite, slice, &order));
	test_equal(order, plain_compare(model.bytes + model.reader, model.size - model.reader,
					model.bytes + index, size));
	test_ok(bp_composite_append_composite(slice, slice));
	memcpy(mempcpy(twice, model.bytes + index, size), model.bytes + index, size);
	assert_holds(slice, twice, 2 * size);
	bp_composite_free(slice);
}

static void assert_same(void)
{
	bp_composite *duplicate;

	test_equal(bp_composite_count(composite), model.count);
	test_equal(bp_composite_size(composite), model.size);
	assert_holds(composite, model.bytes + model.reader, model.size - model.reader);
	test_ok(bp_composite_duplicate(composite, &duplicate));
	test_equal(bp_composite_reader_index(duplicate), model.reader);
	test_ok(bp_composite_set_reader_index(duplicate, 0));
	assert_holds(duplicate, model.bytes, model.size);
	bp_composite_free(duplicate);
}

POOL_TEST(test_random_calls_on_a_composite_agree_with_the_model)
{
	static void (*const steps[])(
		void) = { step_insert,	    step_insert, step_insert, step_remove, step_move_reader,
			  step_move_within, step_number, step_read,   step_search, step_slice };

	plain_seed = test_seed();
	allocators[0] = open_allocator(f->pool, BP_ALLOCATOR_POOLED_DIRECT);
	allocators[1] = open_allocator(NULL, BP_ALLOCATOR_POOLED_HEAP);
	allocators[2] = open_allocator(NULL, BP_ALLOCATOR_UNPOOLED_HEAP);
	for (unsigned round = 0; round < ROUNDS; round++) {
		memset(&model, 0, sizeof(model));
		test_ok(bp_composite_new(&composite));
		for (unsigned i = 0; i < STEPS; i++) {
			steps[plain_below(BP_ARRAY_SIZE(steps))]();
			assert_same();
		}
		bp_composite_free(composite);
	}
	test_equal(test_stats(f->pool).live_buffers, 0);
	for (size_t i = 0; i < BP_ARRAY_SIZE(allocators); i++)
		bp_allocator_close(allocators[i]);
}
