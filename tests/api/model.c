/*
 * Random calls on a few ByteBufs that share memory, beside a model in which growing always copies.
 * After each call every view must agree with the model, and no byte that can be read may be one
 * that nobody wrote.
 */
#include <string.h>

#include "tests/api/kinds.h"

enum {
	N_VIEWS = 5,
	N_STEPS = 20000,
	MAX_BYTES = 600,
	UNWRITTEN = -1,
};

struct view {
	struct bp_bytebuf real;
	int16_t *store; /* NULL while the view is unused */
	int16_t *bytes; /* index 0, in the store */
	size_t reader, writer, capacity, max_capacity, reader_mark, writer_mark;
	bool zeroed;
};

struct model {
	bp_allocator *allocator;
	bp_channel *channel;
	uint64_t random;
	struct view views[N_VIEWS];
	/*
	 * A received ByteBuf has no maximum, but none is asked to hold more than twice MAX_BYTES.
	 */
	int16_t stores[N_VIEWS + 1][4 * MAX_BYTES];
	bool sent[N_VIEWS + 1];
};

/* From 0 to `limit`, and now and then just past it. */
static size_t pick(struct model *m, size_t limit)
{
	const uint64_t roll = test_random(&m->random);

	return roll % 8 < 2 ? limit + roll % 8 : (roll >> 3) % (limit + 1);
}

static size_t count_holders(const struct model *m, const int16_t *store)
{
	size_t n = 0;

	for (size_t i = 0; i < N_VIEWS; i++)
		n += m->views[i].store == store;
	return n;
}

static bool *was_sent(struct model *m, const struct view *v)
{
	size_t i = 0;

	while (m->stores[i] != v->store)
		i++;
	return &m->sent[i];
}

/* Gives the view a store of its own, of the capacity that the real one chose. */
static void grow(struct model *m, struct view *v)
{
	size_t unused = 0;

	while (count_holders(m, m->stores[unused]) > 0)
		unused++;
	test_true(v->real.capacity <= BP_MIN(v->max_capacity, BP_ARRAY_SIZE(m->stores[0])));
	for (size_t i = 0; i < v->real.capacity; i++)
		m->stores[unused][i] = v->zeroed ? 0 : UNWRITTEN;
	for (size_t i = 0; i < v->capacity; i++)
		m->stores[unused][i] = v->bytes[i];
	m->sent[unused] = false;
	v->store = v->bytes = m->stores[unused];
	v->capacity = v->real.capacity;
}

static void put(struct view *v, size_t index, const uint8_t *bytes, size_t size)
{
	for (size_t i = 0; i < size; i++)
		v->bytes[index + i] = bytes[i];
}

/* Asserts the result, and tells whether the model should follow. */
static bool succeeds(int result, bool allowed, int error)
{
	test_equal(result, allowed ? 0 : error);
	return allowed;
}

static void do_alloc(struct model *m, struct view *v)
{
	*v = (struct view){ .max_capacity = 1 + pick(m, MAX_BYTES - 2), .zeroed = pick(m, 1) == 0 };
	test_ok(bp_bytebuf_alloc(m->allocator, pick(m, v->max_capacity - 1) / 2, v->max_capacity,
				 v->zeroed ? BP_BYTEBUF_ZEROED : 0, &v->real));
	grow(m, v);
}

static void do_share(struct model *m, struct view *v, struct view *from)
{
	const size_t index = pick(m, from->writer);
	const size_t size = pick(m, from->writer - BP_MIN(index, from->writer));

	if (pick(m, 1) == 0) {
		*v = *from;
		test_ok(bp_bytebuf_duplicate(&from->real, &v->real));
	} else if (succeeds(bp_bytebuf_slice(&from->real, index, size, &v->real),
			    index + size <= from->writer, -ENODATA)) {
		*v = (struct view){ .real = v->real,
				    .store = from->store,
				    .bytes = from->bytes + index,
				    .writer = size,
				    .capacity = size,
				    .max_capacity = size,
				    .zeroed = from->zeroed };
	}
}

static void do_release(struct model *m, struct view *v)
{
	(void)m;
	test_ok(bp_bytebuf_release(&v->real));
	v->store = NULL;
}

static void do_write(struct model *m, struct view *v)
{
	const size_t size = pick(m, BP_MIN(v->max_capacity - v->writer, MAX_BYTES / 4));
	uint8_t bytes[MAX_BYTES];

	if (v->writer > MAX_BYTES)
		return;
	test_fill(bytes, size, m->random);
	if (!succeeds(bp_bytebuf_write_bytes(&v->real, bytes, size),
		      v->writer + size <= v->max_capacity, -ENOBUFS))
		return;
	if (v->writer + size > v->capacity)
		grow(m, v);
	put(v, v->writer, bytes, size);
	v->writer += size;
}

static void do_set(struct model *m, struct view *v)
{
	const bool commit = pick(m, 1) == 0;
	const size_t index = commit ? v->writer : pick(m, v->capacity);
	const size_t size = pick(m, BP_MIN(v->capacity - BP_MIN(index, v->capacity), 50));
	const bool fits = index + size <= v->capacity;
	uint8_t bytes[MAX_BYTES];

	test_fill(bytes, size, m->random);
	if (succeeds(bp_bytebuf_set_bytes(&v->real, index, bytes, size), fits, -ERANGE))
		put(v, index, bytes, size);
	if (commit && succeeds(bp_bytebuf_commit(&v->real, size), fits, -ERANGE))
		v->writer += size;
}

static void do_read(struct model *m, struct view *v)
{
	const size_t size = pick(m, v->writer - v->reader);
	uint8_t bytes[BP_ARRAY_SIZE(m->stores[0])];

	if (!succeeds(bp_bytebuf_read_bytes(&v->real, bytes, size), v->reader + size <= v->writer,
		      -ENODATA))
		return;
	for (size_t i = 0; i < size; i++)
		test_equal(bytes[i], v->bytes[v->reader++]);
}

static void do_seek(struct model *m, struct view *v)
{
	const size_t index = pick(m, v->writer);

	if (pick(m, 1) == 0) {
		if (succeeds(bp_bytebuf_set_writer_index(&v->real, index),
			     index >= v->reader && index <= v->writer, -ERANGE))
			v->writer = index;
	} else if (succeeds(bp_bytebuf_set_reader_index(&v->real, index), index <= v->writer,
			    -ERANGE)) {
		v->reader = index;
	}
}

static void do_marks(struct model *m, struct view *v)
{
	switch (test_random(&m->random) % 4) {
	case 0:
		test_ok(bp_bytebuf_mark_reader(&v->real));
		v->reader_mark = v->reader;
		break;
	case 1:
		test_ok(bp_bytebuf_mark_writer(&v->real));
		v->writer_mark = v->writer;
		break;
	case 2:
		if (succeeds(bp_bytebuf_reset_reader(&v->real), v->reader_mark <= v->writer,
			     -ERANGE))
			v->reader = v->reader_mark;
		break;
	default:
		if (succeeds(bp_bytebuf_reset_writer(&v->real), v->writer_mark >= v->reader,
			     -ERANGE))
			v->writer = v->writer_mark;
	}
}

static void do_set_capacity(struct model *m, struct view *v)
{
	const size_t capacity = pick(m, BP_MIN(v->max_capacity, MAX_BYTES));

	if (!succeeds(bp_bytebuf_set_capacity(&v->real, capacity),
		      capacity >= v->writer && capacity <= v->max_capacity,
		      capacity < v->writer ? -ERANGE : -ENOBUFS))
		return;
	if (capacity > v->capacity)
		grow(m, v);
	v->capacity = capacity;
	v->writer_mark = BP_MIN(v->writer_mark, capacity);
}

static void do_discard(struct model *m, struct view *v)
{
	const size_t n_read = v->reader;

	test_ok(bp_bytebuf_discard_read_bytes(&v->real));
	if (n_read == 0)
		return;
	/* The pool may go on counting memory as shared once a part of it has been sent. */
	if (count_holders(m, v->store) > 1 || (*was_sent(m, v) && v->real.capacity < v->capacity)) {
		v->bytes += n_read;
		v->capacity -= n_read;
	} else {
		for (size_t i = 0; i < v->capacity; i++)
			v->bytes[i] = (int16_t)(n_read + i < v->writer ? v->bytes[n_read + i]
								       : UNWRITTEN);
	}
	v->reader = 0;
	v->writer -= n_read;
	v->reader_mark = v->reader_mark > n_read ? v->reader_mark - n_read : 0;
	v->writer_mark = v->writer_mark > n_read ? BP_MIN(v->writer_mark - n_read, v->writer) : 0;
}

static void do_send(struct model *m, struct view *v)
{
	const bool direct = v->real.kind < BP_ALLOCATOR_POOLED_HEAP;

	if (!succeeds(bp_bytebuf_send(m->channel, &v->real, 0), direct, -EXDEV))
		return;
	*was_sent(m, v) |= count_holders(m, v->store) > 1;
	*v = (struct view){ .store = v->store,
			    .bytes = v->bytes + v->reader,
			    .writer = v->writer - v->reader,
			    .capacity = v->writer - v->reader,
			    .max_capacity = BP_BYTEBUF_UNLIMITED };
	test_ok(bp_bytebuf_recv(m->channel, &v->real, 0));
}

static void assert_agrees(const struct view *v)
{
	test_equal(v->real.reader_index, v->reader);
	test_equal(v->real.writer_index, v->writer);
	test_equal(v->real.capacity, v->capacity);
	test_equal(v->real.max_capacity, v->max_capacity);
	test_true(v->reader <= v->writer && v->writer <= v->capacity);
	for (size_t i = 0; i < v->capacity; i++)
		if (i < v->writer || v->bytes[i] != UNWRITTEN)
			test_equal(v->real.data[i], v->bytes[i]);
}

FOR_EACH_KIND(test_bytebufs_follow_the_model)
{
	static void (*const calls[])(struct model *, struct view *) = {
		do_release, do_write, do_write, do_write, do_set,	   do_read,
		do_seek,    do_marks, do_marks, do_send,  do_set_capacity, do_discard,
	};
	static struct model m;

	m = (struct model){ .allocator = allocator,
			    .channel = open_channel(f->pool, "loop", 1),
			    .random = test_seed() };
	for (unsigned step = 0; step < N_STEPS; step++) {
		struct view *v = &m.views[test_random(&m.random) % N_VIEWS];
		struct view *other = &m.views[test_random(&m.random) % N_VIEWS];

		if (v->store)
			calls[test_random(&m.random) % BP_ARRAY_SIZE(calls)](&m, v);
		else if (other->store)
			do_share(&m, v, other);
		else
			do_alloc(&m, v);
		for (size_t i = 0; i < N_VIEWS; i++)
			if (m.views[i].store)
				assert_agrees(&m.views[i]);
	}
	for (size_t i = 0; i < N_VIEWS; i++)
		if (m.views[i].store)
			do_release(&m, &m.views[i]);
}
