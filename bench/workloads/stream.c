/* Throughput from one process, which allocates, to others, which read and release. */
#include "bench/workloads/message.h"
#include "bench/workloads/numbers.h"
#include "bench/workloads/workloads.h"

#define LAP 1024 /* buffers between two looks at the clock */

struct stream {
	struct subject subject;
	const struct bench_job *job;
	size_t size;
	size_t n_words;
	uint64_t number; /* of the next message */
};

static void send_lap(struct stream *stream)
{
	struct subject *s = &stream->subject;

	for (unsigned i = 0; i < LAP; i++)
		subject_send(s,
			     bench_message_new(s, stream->size, stream->n_words, stream->number++));
}

static void receive_all(struct stream *stream)
{
	while (bench_message_take(&stream->subject, stream->job, stream->n_words, stream->number))
		stream->number++;
}

/* The clock stops when the last reader has released the last buffer. */
static void run_with(struct bench_job *job, unsigned role, void (*send)(struct stream *),
		     void (*receive)(struct stream *))
{
	struct stream stream = { .job = job,
				 .size = job->params.size,
				 .n_words = bench_message_words(job) };
	struct subject *s = &stream.subject;

	subject_open(s, job);
	if (role > 0)
		subject_subscribe(s, 0, role - 1);
	bench_barrier(job);
	if (role == 0)
		subject_publish(s, 0, job->n_processes - 1);
	bench_barrier(job);

	struct bench_timer timer = bench_timer_start(job);
	if (role == 0) {
		do
			send(&stream);
		while (bench_timer_lap(&timer, LAP));
		subject_send(s, bench_message_new(s, stream.size, 1, BENCH_LAST));
	} else {
		receive(&stream);
	}
	timer.last_ns = (uint64_t)bench_largest(job, role, (double)bp_now_ns());
	if (role == 0)
		bench_report(job, "ns", bench_timer_ns_each(&timer));
	subject_close(s);
}

static void run_stream(struct bench_job *job, unsigned role)
{
	run_with(job, role, send_lap, receive_all);
}

const struct bench_workload bench_stream = { "stream", 2, run_stream };
const struct bench_workload bench_fan_out = { "fan-out", 1 + BENCH_READERS_MAX, run_stream };

#ifdef SUBJECT_IS_BUFPOOL

#define BATCH 32

static void send_batch(struct stream *stream)
{
	struct subject *s = &stream->subject;
	bp_handle handles[BATCH];
	unsigned n_polls = 0;

	for (size_t i = 0; i < BATCH; i++)
		handles[i] = bench_message_new(s, stream->size, stream->n_words, stream->number++);
	for (size_t done = 0; done < BATCH;) {
		size_t n = 0;
		const int r =
			bp_send_batch(s->out[0], handles + done, BATCH - done, &n, s->timeout_ms);

		if (r == -EAGAIN)
			bench_idle(stream->job, &n_polls);
		else
			subject_require(r, "send");
		done += n;
	}
}

static void send_lap_batched(struct stream *stream)
{
	for (unsigned i = 0; i < LAP / BATCH; i++)
		send_batch(stream);
}

static void receive_all_batched(struct stream *stream)
{
	struct subject *s = &stream->subject;

	for (bool more = true; more;) {
		struct bp_buf bufs[BATCH];
		unsigned n_polls = 0;
		size_t n = 0;
		int r;

		while ((r = bp_recv_batch(s->in, bufs, BATCH, &n, s->timeout_ms)) == -EAGAIN)
			bench_idle(stream->job, &n_polls);
		subject_require(r, "receive");
		for (size_t i = 0; i < n; i++) {
			more = bench_message_read(bufs[i].data, stream->n_words, stream->number++);
			subject_release(s, bufs[i].handle);
		}
	}
}

static void run_stream_batch(struct bench_job *job, unsigned role)
{
	run_with(job, role, send_lap_batched, receive_all_batched);
}

const struct bench_workload bench_stream_batch = { "stream-batch", 2, run_stream_batch };

#endif
