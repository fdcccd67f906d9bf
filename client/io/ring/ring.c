/* The calls that start, stop and complete the operations of an open ring. */
#include "client/io/ring/ring.h"

/*
 * How many more times bp_ring_wait() submits steps and takes results once its timeout has passed.
 * That is enough to finish the operations that were ready, but too few for a long transfer to hold
 * up the caller.
 */
#define MAX_LATE_ROUNDS 4

/*
 * Sets the ring's one timer, the alarm, for the earliest timeout of any operation. If the alarm is
 * already set for a later time, it must be cancelled first, and cancelling is asynchronous. So this
 * call only cancels it, and a later call sets the new time.
 */
static void set_alarm(bp_ring *ring)
{
	const struct bp_deadline *first = bp_deadlines_first(&ring->deadlines);
	struct bp_alarm *alarm = &ring->alarm;

	if (bp_likely(!first))
		return;
	if (alarm->state == BP_ALARM_SET) {
		if (first->at_ns < alarm->at_ns &&
		    ring->engine->cancel(ring->engine, &alarm->step) >= 0)
			alarm->at_ns = 0;
		return;
	}

	const uint64_t now_ns = bp_now_ns();
	const uint64_t left_ns = first->at_ns > now_ns ? first->at_ns - now_ns : 1;

	*alarm = (struct bp_alarm){ .state = BP_ALARM_SET,
				    .at_ns = first->at_ns,
				    .step = { .kind = BP_STEP_PAUSE,
					      .pause.tv_sec = (int64_t)(left_ns / BP_NS_PER_S),
					      .pause.tv_nsec = (int64_t)(left_ns % BP_NS_PER_S) } };
	ring->engine->start(ring->engine, &alarm->step);
}

static void stop_overdue(bp_ring *ring)
{
	const uint64_t now_ns = bp_now_ns();
	struct bp_deadline *first;

	ring->alarm.state = BP_ALARM_OFF;
	/*
	 * Submit the queued steps before cancelling anything. If a descriptor became ready just in
	 * time, its operation's read or write is still queued, and should get to run.
	 */
	ring->engine->run(ring->engine, 0);
	while ((first = bp_deadlines_first(&ring->deadlines)) && first->at_ns <= now_ns) {
		bp_deadlines_clear(&ring->deadlines, first);
		bp_op_stop(ring, BP_CONTAINER_OF(first, struct bp_op, deadline), -ETIMEDOUT);
	}
}

/*
 * Submits the queued steps, and waits up to `timeout_ns` for a result. Once the kernel has dropped
 * a result for lack of memory, this always gives -EBADR. The lost result may have carried bytes of
 * a stream, and going on would hide the gap from the program.
 */
static int run(bp_ring *ring, int64_t timeout_ns)
{
	if (bp_engine_has_dropped(ring->engine))
		return -EBADR;
	set_alarm(ring);
	return ring->engine->run(ring->engine, timeout_ns);
}

/*
 * Sets the timer for timeouts, and submits the steps that are still queued. Call it last before
 * returning to the program, which may then sleep on the ring's descriptor: a step left unsubmitted
 * would never wake it.
 */
static void flush(bp_ring *ring)
{
	if (bp_engine_has_dropped(ring->engine))
		return;
	set_alarm(ring);
	ring->engine->flush(ring->engine);
}

int bp_ring_submit(bp_ring *ring)
{
	int r = bp_ring_check(ring);

	if (r < 0)
		return r;
	bp_windows_drop_stale(&ring->windows);
	r = run(ring, 0);
	flush(ring);
	return r;
}

int bp_ring_cancel(bp_ring *ring, uint64_t tag)
{
	struct bp_op *op;
	bool found = false;
	int r = bp_ring_submit(ring);

	if (r < 0)
		return r;
	TAILQ_FOREACH(op, bp_ring_bucket(ring, tag), same_bucket)
	{
		if (op->report.tag != tag || r < 0)
			continue;
		found = true;
		r = bp_op_stop(ring, op, -ECANCELED);
	}
	flush(ring);
	return found ? r : -ENOENT;
}

int bp_ring_cancel_fd(bp_ring *ring, int fd)
{
	int r = bp_ring_submit(ring);

	if (r < 0)
		return r;
	if (fd < 0)
		return -EBADF;

	struct bp_descriptor *descriptor = bp_ring_find_descriptor(ring, fd);

	if (!descriptor)
		return -ENOENT;
	for (enum bp_line line = 0; line < BP_LINE_CLOSE && r >= 0; line++)
		r = bp_op_cancel_line(ring, descriptor, line);
	flush(ring);
	return r;
}

int bp_ring_set_timeout(bp_ring *ring, uint64_t tag, int timeout_ms)
{
	struct bp_op *op;
	int r = timeout_ms < -1 ? -EINVAL : bp_ring_check(ring);

	if (r < 0)
		return r;

	const uint64_t now_ns = bp_now_ns();

	r = -ENOENT;
	TAILQ_FOREACH(op, bp_ring_bucket(ring, tag), same_bucket)
	{
		if (op->report.tag != tag)
			continue;
		r = 0;
		if (timeout_ms < 0)
			bp_deadlines_clear(&ring->deadlines, &op->deadline);
		else
			bp_deadlines_set(&ring->deadlines, &op->deadline,
					 now_ns + (uint64_t)timeout_ms * BP_NS_PER_MS);
	}
	return r;
}

bool bp_ring_apply(bp_ring *ring, const struct bp_step_result *result,
		   struct bp_completion *completion)
{
	if (bp_likely(result->step != &ring->alarm.step))
		return bp_op_advance(ring, result, completion);
	ring->alarm.state = BP_ALARM_RUNG;
	return false;
}

static size_t reap(bp_ring *ring, struct bp_completion *completions, size_t n, bool *progress)
{
	struct bp_step_result result;
	size_t n_done = 0;

	while (n_done < n && !bp_engine_has_dropped(ring->engine) &&
	       ring->engine->next(ring->engine, &result)) {
		n_done += bp_ring_apply(ring, &result, &completions[n_done]);
		*progress = true;
	}
	if (bp_unlikely(ring->alarm.state == BP_ALARM_RUNG))
		stop_overdue(ring);
	return n_done;
}

static int await(bp_ring *ring, struct bp_completion *completions, size_t n, size_t *n_completed,
		 int timeout_ms)
{
	int64_t left_ns = timeout_ms < 0 ? BP_ENGINE_FOR_EVER : timeout_ms * (int64_t)BP_NS_PER_MS;
	const int64_t deadline_ns = timeout_ms > 0 ? (int64_t)bp_now_ns() + left_ns : 0;

	for (unsigned n_late_rounds = 0; n_late_rounds <= MAX_LATE_ROUNDS;) {
		bool progress = false;
		const int r = run(ring, left_ns);
		const size_t n_done = reap(ring, completions, n, &progress);

		if (n_done > 0) {
			*n_completed = n_done;
			return 0;
		}
		/*
		 * Give up only if this round took no result at all. Even a result that gave no
		 * completion may have queued another step, and that step may finish at once.
		 */
		if (!progress && r < 0)
			return r;
		if (!progress && left_ns == 0)
			break;
		if (timeout_ms > 0) {
			left_ns = deadline_ns - (int64_t)bp_now_ns();
			left_ns = BP_MAX(left_ns, 0);
			n_late_rounds += left_ns == 0;
		}
	}
	if (bp_engine_has_dropped(ring->engine))
		return -EBADR;
	return timeout_ms == 0 ? -EAGAIN : -ETIMEDOUT;
}

int bp_ring_wait(bp_ring *ring, struct bp_completion *completions, size_t n, size_t *n_completed,
		 int timeout_ms)
{
	int r = bp_ring_check(ring);

	if (r < 0)
		return r;
	if (!completions || n == 0 || !n_completed || timeout_ms < -1)
		return -EINVAL;
	bp_windows_drop_stale(&ring->windows);

	const bool idle = ring->counters.n_unfinished == 0;

	/*
	 * Even if no operation is left, the timeout timer may still be set. Take its result, which
	 * would otherwise keep the ring's descriptor readable for ever.
	 */
	if (!idle || ring->alarm.state != BP_ALARM_OFF) {
		r = await(ring, completions, n, n_completed, idle ? 0 : timeout_ms);
		flush(ring);
	}
	if (idle)
		return timeout_ms == 0 ? -EAGAIN : -ENOENT;
	return r;
}

int bp_ring_fd(bp_ring *ring, int *fd)
{
	const int r = fd ? bp_ring_check(ring) : -EINVAL;

	if (r < 0)
		return r;
	*fd = ring->engine->fd;
	return 0;
}

int bp_ring_get_stats(bp_ring *ring, struct bp_io_stats *stats, size_t stats_size)
{
	const int r = bp_ring_check(ring);

	if (r < 0)
		return r;
	bp_windows_drop_stale(&ring->windows);
	if (ring->engine->uring)
		bp_windows_describe(&ring->windows, &ring->counters);
	bp_zero_copy_describe(&ring->zero_copy, &ring->counters);
	return bp_io_write_stats(ring->counters, stats, stats_size);
}
