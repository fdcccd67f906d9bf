/*
 * Boost.Interprocess as a subject. Buffers travel through a plain ring of pointers, which is faster
 * than its message_queue and serves one reader.
 */
#pragma once

#include "bench/peers/boost_segment.h"
#include "bench/workloads/job.h"

#define SUBJECT_SHARES

typedef void *subject_id;

struct subject_ring {
	alignas(128) _Atomic uint32_t tail;
	alignas(128) _Atomic uint32_t head;
	alignas(128) void *slots[BENCH_QUEUE_SLOTS];
};

struct subject {
	const struct bench_job *job;
	struct subject_ring *in;
	struct subject_ring *out;
	uint32_t seen_head; /* of `out`; the other side's line is read only when it must be */
	uint32_t seen_tail; /* of `in` */
};

static inline struct subject_ring *subject_rings(void)
{
	return boost_segment_root(BENCH_TOPICS * sizeof(struct subject_ring));
}

static inline const char *subject_prepare(const struct bench_job *job)
{
	const char *fault = boost_segment_create(BP_GIB);

	(void)job;
	if (!fault)
		subject_rings();
	return fault;
}

static inline void subject_clean_up(const struct bench_job *job)
{
	(void)job;
}

static inline void subject_open(struct subject *s, const struct bench_job *job)
{
	*s = (struct subject){ .job = job };
}

static inline void subject_close(struct subject *s)
{
	(void)s;
}

static inline void *subject_alloc(struct subject *s, size_t size, subject_id *id)
{
	(void)s;
	*id = boost_segment_allocate(size);
	if (bp_unlikely(!*id))
		bench_fail("the segment is full");
	return *id;
}

static inline void subject_release(struct subject *s, subject_id id)
{
	(void)s;
	boost_segment_deallocate(id);
}

static inline void subject_publish(struct subject *s, unsigned topic, unsigned n_readers)
{
	if (n_readers != 1)
		bench_fail("a ring serves one reader");
	s->out = &subject_rings()[topic];
}

static inline void subject_subscribe(struct subject *s, unsigned topic, unsigned reader)
{
	(void)reader;
	s->in = &subject_rings()[topic];
}

static inline void subject_send(struct subject *s, subject_id id)
{
	const uint32_t tail = atomic_load_explicit(&s->out->tail, memory_order_relaxed);
	unsigned n_polls = 0;

	while (tail - s->seen_head == BENCH_QUEUE_SLOTS) {
		s->seen_head = atomic_load_explicit(&s->out->head, memory_order_acquire);
		bench_idle(s->job, &n_polls);
	}
	s->out->slots[tail % BENCH_QUEUE_SLOTS] = id;
	atomic_store_explicit(&s->out->tail, tail + 1, memory_order_release);
}

static inline const void *subject_poll(struct subject *s, subject_id *id)
{
	const uint32_t head = atomic_load_explicit(&s->in->head, memory_order_relaxed);

	if (head == s->seen_tail)
		s->seen_tail = atomic_load_explicit(&s->in->tail, memory_order_acquire);
	if (head == s->seen_tail)
		return NULL;
	*id = s->in->slots[head % BENCH_QUEUE_SLOTS];
	atomic_store_explicit(&s->in->head, head + 1, memory_order_release);
	return *id;
}

static inline void subject_release_received(struct subject *s, subject_id id)
{
	subject_release(s, id);
}
