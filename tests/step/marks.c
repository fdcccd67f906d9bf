/* Buffers that say which one they are, and that show whether anyone else has written to them. */
#include "tests/step/step.h"

void step_set_mark(const struct bp_buf *buf, uint64_t mark)
{
	uint64_t *words = buf->data;

	for (size_t i = 0; i < buf->size / sizeof(*words); i++)
		words[i] = mark;
}

bp_handle step_make_sized(bp_pool *pool, size_t size, uint64_t mark)
{
	struct bp_buf buf;

	test_ok(bp_alloc(pool, size, &buf));
	step_set_mark(&buf, mark);
	return buf.handle;
}

bp_handle step_make(bp_pool *pool, uint64_t mark)
{
	return step_make_sized(pool, STEP_BUFFER_BYTES, mark);
}

uint64_t step_mark(bp_pool *pool, bp_handle handle)
{
	struct bp_buf buf;

	test_ok(bp_lookup(pool, handle, &buf));

	const uint64_t *words = buf.data;
	for (size_t i = 1; i < buf.size / sizeof(*words); i++)
		test_equal(words[i], words[0]);
	return words[0];
}

uint64_t step_consume(bp_pool *pool, bp_handle handle)
{
	const uint64_t mark = step_mark(pool, handle);

	test_ok(bp_release(pool, handle));
	return mark;
}

void step_rival_makes(struct step_trial *trial)
{
	trial->handles[0] = step_make(trial->rival, 1);
}

void step_rival_releases(struct step_trial *trial)
{
	test_equal(step_consume(trial->rival, trial->handles[0]), 1);
}
