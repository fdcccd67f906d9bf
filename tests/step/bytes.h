/*
 * Cases of one line each, for the calls on ByteBufs and composites. The victim's objects are views
 * of a buffer that the rival releases during the call, so that they alone keep it from being
 * reused.
 */
#pragma once

#include <stdlib.h>
#include <string.h>

#include "tests/step/step.h"

#define TEXT "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ+/"
#define TEXT_BYTES 64
#define TEXT_AT(index) ((const uint8_t *)&TEXT[index])

/* `buf` is full, so a write makes it grow. `spare` has room, and a reader index of 0. */
#define BUF_READER 8
#define SPARE_TEXT "89ab"
/* The composite has the two halves of the text, so that the next number lies across both. */
#define COMPOSITE_READER 31

struct step_bytes {
	bp_pool *pool;
	bp_allocator *allocator;
	struct bp_bytebuf buf, spare; /* a composite's case has no `buf` */
	bp_composite *composite;

	/* For the call's results. Closing releases whatever is here. */
	bp_allocator *new_allocator;
	struct bp_bytebuf new_buf;
	bp_composite *new_composite;
	struct bp_buf ranges[2];
	struct bp_stats stats;
	enum bp_allocator_kind kind;
	char *text, copied[TEXT_BYTES + 1];
	size_t size;
	int32_t number;
};

void step_bytes_share(struct step_trial *trial);
void step_bytes_let_go(struct step_trial *trial);
void step_bytes_open(struct step_trial *trial, struct step_bytes *b, bool as_composite);
void step_bytes_close(struct step_bytes *b);

/* Whether these are exactly the readable bytes. */
bool step_bytebuf_is(const struct bp_bytebuf *buf, const char *text);
bool step_composite_is(const bp_composite *composite, const char *text);

/* `call` and `check` may use the struct step_bytes `b`, and `value`, which is a T. */
/* NOLINTBEGIN(bugprone-macro-parentheses): T is a type */
#define STEP_BYTES_CASE(name, as_composite, T, call, check) \
	static void name(struct step_trial *trial) \
	{ \
		__attribute__((unused)) T value = 0; \
		struct step_bytes b; \
\
		step_bytes_open(trial, &b, as_composite); \
		test_ok(STEP(trial, call)); \
		test_true(check); \
		step_bytes_close(&b); \
	} \
	STEP_CASE(name, .prepare = step_bytes_share, .victim = (name), .race = step_bytes_let_go, \
		  .n_sampled = 2)
/* NOLINTEND(bugprone-macro-parentheses) */

#define BYTEBUF_CASE(name, call, check) STEP_BYTES_CASE(name, false, uint64_t, call, check)
#define COMPOSITE_CASE(name, call, check) STEP_BYTES_CASE(name, true, uint64_t, call, check)
