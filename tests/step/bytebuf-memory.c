/*
 * The calls on ByteBufs and composites that allocate, share or pass memory, with a rival
 * that checks its own view of the bytes. bytes.h has the cases for the others.
 *
 * The victim's ByteBuf wraps a buffer that the rival releases during the call.
 */
#include "tests/step/step.h"

#define MARK 1
#define CHANNEL "channel"

static void rival_makes(struct step_trial *trial)
{
	trial->handles[0] = step_make(trial->rival, MARK);
	test_ok(bp_channel_open(trial->rival, CHANNEL, 1, &trial->channel));
}

static void rival_releases(struct step_trial *trial)
{
	test_equal(step_consume(trial->rival, trial->handles[0]), MARK);
}

static void rival_tidies(struct step_trial *trial)
{
	test_ok(bp_channel_remove(trial->rival, CHANNEL));
	bp_channel_close(trial->channel);
}

#define MEMORY_CASE(name) \
	STEP_CASE(name, .prepare = rival_makes, .victim = (name), .race = rival_releases, \
		  .verify = rival_tidies, .n_sampled = 4)

static struct bp_bytebuf wrap(struct step_trial *trial)
{
	struct bp_bytebuf buf;
	struct bp_buf range;

	test_ok(bp_retain(trial->own, trial->handles[0], &range));
	test_ok(bp_bytebuf_wrap(trial->own, &range, &buf));
	return buf;
}

/* Checks that the readable bytes are the marked ones, and releases them. */
static void consume(struct bp_bytebuf *buf)
{
	uint64_t word;

	do {
		test_ok(bp_bytebuf_read_bytes(buf, &word, sizeof(word)));
		test_equal(word, MARK);
	} while (bp_bytebuf_readable(buf) > 0);
	test_ok(bp_bytebuf_release(buf));
}

static void bytebuf_alloc(struct step_trial *trial)
{
	bp_allocator *allocator = NULL;
	struct bp_bytebuf buf, source = wrap(trial);

	test_ok(bp_allocator_open(trial->own, BP_ALLOCATOR_UNPOOLED_DIRECT, NULL, 0, &allocator));
	test_ok(STEP(trial, bp_bytebuf_alloc(allocator, 100, 100, 0, &buf)));
	test_ok(bp_bytebuf_write_from(&buf, &source, STEP_BUFFER_BYTES));
	test_ok(bp_bytebuf_release(&source));
	consume(&buf);
}
MEMORY_CASE(bytebuf_alloc);

static void bytebuf_wrap(struct step_trial *trial)
{
	struct bp_bytebuf buf;
	struct bp_buf range;

	test_ok(bp_retain(trial->own, trial->handles[0], &range));
	test_ok(STEP(trial, bp_bytebuf_wrap(trial->own, &range, &buf)));
	consume(&buf);
}
MEMORY_CASE(bytebuf_wrap);

static void bytebuf_ensure_writable(struct step_trial *trial)
{
	struct bp_bytebuf buf = wrap(trial);

	test_ok(STEP(trial, bp_bytebuf_ensure_writable(&buf, 4000)));
	consume(&buf);
}
MEMORY_CASE(bytebuf_ensure_writable);

static void bytebuf_discard_read_bytes(struct step_trial *trial)
{
	struct bp_bytebuf buf = wrap(trial);

	test_ok(bp_bytebuf_skip(&buf, sizeof(uint64_t)));
	test_ok(STEP(trial, bp_bytebuf_discard_read_bytes(&buf)));
	consume(&buf);
}
MEMORY_CASE(bytebuf_discard_read_bytes);

static void bytebuf_copy(struct step_trial *trial)
{
	struct bp_bytebuf copy, buf = wrap(trial);

	test_ok(STEP(trial, bp_bytebuf_copy(&buf, 0, STEP_BUFFER_BYTES, &copy)));
	consume(&buf);
	consume(&copy);
}
MEMORY_CASE(bytebuf_copy);

static void bytebuf_duplicate(struct step_trial *trial)
{
	struct bp_bytebuf duplicate, buf = wrap(trial);

	test_ok(STEP(trial, bp_bytebuf_duplicate(&buf, &duplicate)));
	consume(&buf);
	consume(&duplicate);
}
MEMORY_CASE(bytebuf_duplicate);

static void bytebuf_send(struct step_trial *trial)
{
	struct bp_bytebuf received, buf = wrap(trial);
	bp_channel *channel = NULL;

	test_ok(bp_channel_open(trial->own, CHANNEL, 1, &channel));
	test_ok(bp_bytebuf_retain(&buf));
	test_ok(STEP(trial, bp_bytebuf_send(channel, &buf, 0)));
	consume(&buf);
	test_ok(bp_bytebuf_recv(channel, &received, 0));
	consume(&received);
}
MEMORY_CASE(bytebuf_send);

static void bytebuf_recv(struct step_trial *trial)
{
	struct bp_bytebuf buf = wrap(trial);
	bp_channel *channel = NULL;

	test_ok(bp_channel_open(trial->own, CHANNEL, 1, &channel));
	test_ok(bp_bytebuf_send(channel, &buf, 0));
	test_ok(STEP(trial, bp_bytebuf_recv(channel, &buf, 0)));
	consume(&buf);
}
MEMORY_CASE(bytebuf_recv);

static void composite_append(struct step_trial *trial)
{
	struct bp_bytebuf buf = wrap(trial);
	bp_composite *composite = NULL;
	uint64_t word = 0;

	test_ok(bp_composite_new(&composite));
	test_ok(STEP(trial, bp_composite_append(composite, &buf)));
	consume(&buf);
	test_ok(bp_composite_read_bytes(composite, &word, sizeof(word)));
	test_equal(word, MARK);
	bp_composite_free(composite);
}
MEMORY_CASE(composite_append);

static void composite_free(struct step_trial *trial)
{
	struct bp_bytebuf buf = wrap(trial);
	bp_composite *composite = NULL;

	test_ok(bp_composite_new(&composite));
	test_ok(bp_composite_append(composite, &buf));
	test_ok(bp_composite_append(composite, &buf));
	consume(&buf);
	STEP(trial, (bp_composite_free(composite), 0));
}
MEMORY_CASE(composite_free);
