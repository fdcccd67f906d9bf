/* bufpool as a subject, through its public calls alone. */
#pragma once

#include <stdio.h>

#include <bufpool.h>

#include "bench/workloads/job.h"

#define SUBJECT_SHARES
#define SUBJECT_BATCHES
#define SUBJECT_IS_BUFPOOL

typedef bp_handle subject_id;

struct subject {
	const struct bench_job *job;
	bp_pool *pool;
	bp_channel *in;
	bp_channel *out[BENCH_READERS_MAX];
	unsigned n_out;
	int timeout_ms;
};

#include "bench/workloads/pool_calls.h"

struct subject_name {
	char text[48];
};

static inline struct subject_name subject_channel_name(const struct bench_job *job, unsigned topic,
						       unsigned reader)
{
	struct subject_name name;

	(void)snprintf(name.text, sizeof(name.text), "bufpool-bench.%d.%u.%u", job->id, topic,
		       reader);
	return name;
}

static inline const char *subject_prepare(const struct bench_job *job)
{
	(void)job;
	return NULL;
}

/* Channels outlive their users, and the pool may be one that is in service. */
static inline void subject_clean_up(const struct bench_job *job)
{
	bp_pool *pool = NULL;

	if (job->n_processes < 2 || bp_connect(job->params.socket, &pool) < 0)
		return;
	for (unsigned topic = 0; topic < BENCH_TOPICS; topic++)
		for (unsigned reader = 0; reader < BENCH_READERS_MAX; reader++) {
			const struct subject_name name = subject_channel_name(job, topic, reader);

			bp_channel_remove(pool, name.text);
		}
	bp_close(pool);
}

static inline bp_channel *subject_channel(struct subject *s, unsigned topic, unsigned reader)
{
	const struct subject_name name = subject_channel_name(s->job, topic, reader);
	bp_channel *channel = NULL;

	subject_require(bp_channel_open(s->pool, name.text, BENCH_QUEUE_SLOTS, &channel),
			"open a channel");
	return channel;
}

static inline void subject_publish(struct subject *s, unsigned topic, unsigned n_readers)
{
	for (s->n_out = 0; s->n_out < n_readers; s->n_out++)
		s->out[s->n_out] = subject_channel(s, topic, s->n_out);
}

static inline void subject_subscribe(struct subject *s, unsigned topic, unsigned reader)
{
	s->in = subject_channel(s, topic, reader);
}

static inline void subject_send(struct subject *s, subject_id id)
{
	for (unsigned reader = 0; reader < s->n_out; reader++) {
		unsigned n_polls = 0;
		int r;

		if (reader + 1 < s->n_out)
			subject_require(bp_retain(s->pool, id, NULL), "retain");
		while ((r = bp_send(s->out[reader], id, s->timeout_ms)) == -EAGAIN)
			bench_idle(s->job, &n_polls);
		subject_require(r, "send");
	}
}

static inline const void *subject_poll(struct subject *s, subject_id *id)
{
	struct bp_buf buf;
	const int r = bp_recv(s->in, &buf, s->timeout_ms);

	if (r == -EAGAIN)
		return NULL;
	subject_require(r, "receive");
	*id = buf.handle;
	return buf.data;
}

static inline void subject_release_received(struct subject *s, subject_id id)
{
	subject_release(s, id);
}

static inline void subject_alloc_batch(struct subject *s, size_t size, subject_id *ids, void **data,
				       unsigned n)
{
	struct bp_buf bufs[BENCH_BATCH];

	subject_require(bp_alloc_batch(s->pool, size, bufs, n), "allocate");
	for (unsigned i = 0; i < n; i++) {
		ids[i] = bufs[i].handle;
		data[i] = bufs[i].data;
	}
}

static inline unsigned subject_offer_batch(struct subject *s, const subject_id *ids, unsigned n)
{
	size_t n_sent = 0;
	const int r = bp_send_batch(s->out[0], ids, n, &n_sent, s->timeout_ms);

	if (r != -EAGAIN)
		subject_require(r, "send");
	return (unsigned)n_sent;
}

static inline unsigned subject_poll_batch(struct subject *s, subject_id *ids, const void **data,
					  unsigned n)
{
	struct bp_buf bufs[BENCH_BATCH];
	size_t n_received = 0;
	const int r = bp_recv_batch(s->in, bufs, n, &n_received, s->timeout_ms);

	if (r != -EAGAIN)
		subject_require(r, "receive");
	for (size_t i = 0; i < n_received; i++) {
		ids[i] = bufs[i].handle;
		data[i] = bufs[i].data;
	}
	return (unsigned)n_received;
}

static inline void subject_release_batch(struct subject *s, subject_id *ids, unsigned n)
{
	subject_require(bp_release_batch(s->pool, ids, n), "release");
}
