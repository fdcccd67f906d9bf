/*
 * iceoryx as a subject, through its C binding; it needs an iox-roudi. Its queues are set to hold
 * the publisher back rather than drop messages, which is what a channel does.
 */
#pragma once

#include <stdio.h>

#include <iceoryx_binding_c/log.h>
#include <iceoryx_binding_c/publisher.h>
#include <iceoryx_binding_c/runtime.h>
#include <iceoryx_binding_c/subscriber.h>

#include "bench/workloads/job.h"

#define SUBJECT_SHARES

typedef void *subject_id;

struct subject {
	char job_name[16];
	iox_pub_storage_t publisher_storage;
	iox_sub_storage_t subscriber_storage;
	iox_pub_t publisher;
	iox_sub_t subscriber;
};

static inline const char *subject_topic(unsigned topic)
{
	return topic == 0 ? "there" : "back";
}

static inline const char *subject_prepare(const struct bench_job *job)
{
	(void)job;
	return NULL;
}

static inline void subject_clean_up(const struct bench_job *job)
{
	(void)job;
}

static inline void subject_new_publisher(struct subject *s, const char *event)
{
	iox_pub_options_t options;

	iox_pub_options_init(&options);
	options.subscriberTooSlowPolicy = ConsumerTooSlowPolicy_WAIT_FOR_CONSUMER;
	s->publisher = iox_pub_init(&s->publisher_storage, "bench", s->job_name, event, &options);
}

/* Only a publisher can allocate, so every process starts with one that nobody hears. */
static inline void subject_open(struct subject *s, const struct bench_job *job)
{
	char name[32];

	*s = (struct subject){ 0 };
	snprintf(s->job_name, sizeof(s->job_name), "%d", job->id);
	snprintf(name, sizeof(name), "bufpool-bench-%d", getpid());
	iox_set_loglevel(Iceoryx_LogLevel_Error);
	iox_runtime_init(name);
	subject_new_publisher(s, name);
}

static inline void subject_close(struct subject *s)
{
	if (s->subscriber)
		iox_sub_deinit(s->subscriber);
	iox_pub_deinit(s->publisher);
}

static inline void *subject_alloc(struct subject *s, size_t size, subject_id *id)
{
	const enum iox_AllocationResult r = iox_pub_loan_chunk(s->publisher, id, (uint32_t)size);

	if (bp_unlikely(r != AllocationResult_SUCCESS))
		bench_fail("cannot loan a chunk: iox_AllocationResult %d", r);
	return *id;
}

static inline void subject_release(struct subject *s, subject_id id)
{
	iox_pub_release_chunk(s->publisher, id);
}

/* The readers have subscribed by now, and iox-roudi connects them while it makes the publisher. */
static inline void subject_publish(struct subject *s, unsigned topic, unsigned n_readers)
{
	(void)n_readers;
	iox_pub_deinit(s->publisher);
	subject_new_publisher(s, subject_topic(topic));
	while (!iox_pub_has_subscribers(s->publisher))
		usleep(1000);
}

static inline void subject_subscribe(struct subject *s, unsigned topic, unsigned reader)
{
	iox_sub_options_t options;

	(void)reader;
	iox_sub_options_init(&options);
	options.queueCapacity = BENCH_QUEUE_SLOTS;
	options.queueFullPolicy = QueueFullPolicy_BLOCK_PRODUCER;
	s->subscriber = iox_sub_init(&s->subscriber_storage, "bench", s->job_name,
				     subject_topic(topic), &options);
}

static inline void subject_send(struct subject *s, subject_id id)
{
	iox_pub_publish_chunk(s->publisher, id);
}

static inline const void *subject_poll(struct subject *s, subject_id *id)
{
	const void *data = NULL;
	const enum iox_ChunkReceiveResult r = iox_sub_take_chunk(s->subscriber, &data);

	if (r == ChunkReceiveResult_NO_CHUNK_AVAILABLE)
		return NULL;
	if (r != ChunkReceiveResult_SUCCESS)
		bench_fail("cannot take a chunk: iox_ChunkReceiveResult %d", r);
	*id = (void *)data;
	return data;
}

static inline void subject_release_received(struct subject *s, subject_id id)
{
	iox_sub_release_chunk(s->subscriber, id);
}
