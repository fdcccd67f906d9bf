#include "tests/api/contention.h"

#include "tests/api/crew.h"

enum {
	N_THREADS = 6,
	N_ROUNDS = 5000
};

/* The slots hold no reference, so a handle in one may go stale at any moment. */
struct table {
	uint64_t seed;
	bp_pool *pools[2];
	_Atomic bp_handle slots[4];
};

/* A stamp depends on the handle, so a buffer that was reused under its holder shows. */
static bp_handle alloc_stamped(bp_pool *pool, size_t size)
{
	struct bp_buf buf;

	test_ok(bp_alloc(pool, size, &buf));
	test_fill(buf.data, BP_MIN(size, 64), buf.handle);
	return buf.handle;
}

static void assert_stamped(const struct bp_buf *buf)
{
	test_true(buf->size > 0 && test_verify(buf->data, BP_MIN(buf->size, 64), buf->handle));
}

/* Takes references to a buffer that its owner may be releasing, and gives them up by every road. */
static void borrow(bp_pool *pool, bp_channel *channel, bp_handle handle, uint64_t roll)
{
	struct bp_buf buf;
	const int r = bp_retain(pool, handle, &buf);

	if (r == -ESTALE)
		return;
	test_ok(r);
	assert_stamped(&buf);
	test_ok(bp_retain(pool, handle, NULL));
	if (roll % 8 == 0)
		test_ok(bp_name_put(pool, "latest", handle, 0));
	else if (bp_send(channel, handle, 0) < 0)
		test_ok(bp_release(pool, handle));
	assert_stamped(&buf);
	test_ok(bp_release(pool, handle));

	if ((roll % 8 == 1 ? bp_name_get(pool, "latest", &buf) : bp_recv(channel, &buf, 0)) == 0) {
		assert_stamped(&buf);
		test_ok(bp_release(pool, buf.handle));
	}
}

static void share(const struct member *self)
{
	struct table *table = self->shared;
	bp_pool *pool = table->pools[self->index % 2];
	bp_channel *channel = open_channel(pool, "road", 3);
	uint64_t random = table->seed + self->index;
	bp_handle own = alloc_stamped(pool, 1);

	for (unsigned i = 0; i < N_ROUNDS; i++) {
		const uint64_t roll = test_random(&random);
		_Atomic bp_handle *slot = &table->slots[roll % BP_ARRAY_SIZE(table->slots)];

		if ((roll >> 8) % 4 == 0) {
			test_ok(bp_release(pool, own));
			own = alloc_stamped(pool, 16U << (roll >> 16) % 12);
			*slot = own;
		} else {
			borrow(pool, channel, *slot, roll >> 16);
		}
	}
	test_ok(bp_release(pool, own));
}

void share_between(const struct fixture *f, bp_pool *second)
{
	struct table table = { .seed = test_seed(), .pools = { f->pool, second } };

	crew_run(N_THREADS, share, f, &table);
	test_ok(bp_channel_remove(f->pool, "road"));
	test_ok(bp_name_remove(f->pool, "latest"));
	test_equal(test_stats(f->pool).live_buffers, 0);
}

/* Together the threads never hold more than 768 KiB, so none may be refused. */
static void churn(const struct member *self)
{
	uint64_t random = *(const uint64_t *)self->shared + self->index;
	bp_handle handles[8] = { 0 };
	struct bp_buf buf;

	for (unsigned i = 0; i < N_ROUNDS; i++) {
		const uint64_t roll = test_random(&random);
		bp_handle *handle = &handles[roll % BP_ARRAY_SIZE(handles)];

		if (*handle) {
			test_ok(bp_lookup(self->f->pool, *handle, &buf));
			assert_stamped(&buf);
			test_ok(bp_release(self->f->pool, *handle));
		}
		*handle =
			alloc_stamped(self->f->pool, 1 + (roll >> 16) % (16U << (roll >> 8) % 11));
		if (self->index == 0 && i % 200 == 0)
			test_ok(bp_trim(self->f->pool));
		if (self->index == 1 && i % 200 == 0)
			test_stats(self->f->pool);
	}
	for (size_t i = 0; i < BP_ARRAY_SIZE(handles); i++)
		test_ok(bp_release(self->f->pool, handles[i]));
}

void churn_and_trim(const struct fixture *f)
{
	uint64_t seed = test_seed();

	crew_run(N_THREADS, churn, f, &seed);
	alloc_filled(f->pool, test_stats(f->pool).size_bytes, 0);
}
