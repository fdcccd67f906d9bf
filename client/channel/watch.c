#include "client/channel/watch.h"

#include <fcntl.h>
#include <pthread.h>

#include "client/core/ownedfd.h"
#include "client/core/thread.h"
#include "shm/sync/sleepers.h"

struct bp_watch {
	struct bp_queue queue;
	enum bp_queue_event event;
	struct bp_owned_fd read_end, write_end;
	pthread_t thread;
	bool running;
	_Atomic bool stopping;

	pthread_mutex_t mutex;
	pthread_cond_t changed;
	bool fired; /* the pipe holds one byte */
};

static void await_event(struct bp_watch *watch)
{
	_Atomic uint32_t *sleepers = &watch->queue.entry->sleepers[watch->event];
	uint64_t slice_ns = 0;

	while (!bp_queue_ready(&watch->queue, watch->event)) {
		const uint32_t announced = bp_sleepers_announce(sleepers);

		if (watch->stopping || bp_queue_ready(&watch->queue, watch->event))
			return;
		slice_ns = bp_sleepers_next_slice(slice_ns);
		bp_futex_wait(sleepers, announced, slice_ns);
	}
}

static void *run(void *argument)
{
	struct bp_watch *watch = argument;

	while (!watch->stopping) {
		await_event(watch);
		pthread_mutex_lock(&watch->mutex);
		watch->fired = true;

		/* If the program has closed the pipe, nobody is polling it any more. */
		if (write(bp_owned_fd_get(&watch->write_end), "", 1) < 0)
			watch->stopping = true;
		while (watch->fired && !watch->stopping)
			pthread_cond_wait(&watch->changed, &watch->mutex);
		pthread_mutex_unlock(&watch->mutex);
	}
	return NULL;
}

static int start(struct bp_watch *watch)
{
	int ends[2];

	if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
		return bp_errno();

	const int r_read = bp_owned_fd_set(&watch->read_end, ends[0], 0);
	const int r_write = bp_owned_fd_set(&watch->write_end, ends[1], 0);
	if (r_read < 0 || r_write < 0)
		return BP_MIN(r_read, r_write);

	const int r = bp_thread_start(&watch->thread, run, watch);
	watch->running = r == 0;
	return r;
}

int bp_watch_new(const struct bp_queue *queue, enum bp_queue_event event, struct bp_watch **watchp)
{
	struct bp_watch *watch = calloc(1, sizeof(*watch));

	if (!watch)
		return -ENOMEM;
	watch->queue = *queue;
	watch->event = event;
	watch->read_end.fd = watch->write_end.fd = -1;
	pthread_mutex_init(&watch->mutex, NULL);
	pthread_cond_init(&watch->changed, NULL);

	const int r = start(watch);
	if (r < 0)
		bp_watch_free(watch);
	else
		*watchp = watch;
	return r;
}

int bp_watch_fd(const struct bp_watch *watch)
{
	return watch->read_end.fd;
}

void bp_watch_rearm(struct bp_watch *watch)
{
	BP_NO_CANCEL();
	char byte;

	pthread_mutex_lock(&watch->mutex);
	if (watch->fired &&
	    (read(bp_owned_fd_get(&watch->read_end), &byte, 1) > 0 || errno == EAGAIN)) {
		watch->fired = false;
		pthread_cond_signal(&watch->changed);
	}
	pthread_mutex_unlock(&watch->mutex);
}

static void close_pipe(struct bp_watch *watch)
{
	bp_owned_fd_close(&watch->read_end);
	bp_owned_fd_close(&watch->write_end);
}

void bp_watch_forked(struct bp_watch *watch)
{
	if (watch) {
		watch->running = false;
		close_pipe(watch);
	}
}

void bp_watch_free(struct bp_watch *watch)
{
	BP_NO_CANCEL();

	if (!watch)
		return;
	if (watch->running) {
		pthread_mutex_lock(&watch->mutex);
		watch->stopping = true;
		pthread_cond_signal(&watch->changed);
		pthread_mutex_unlock(&watch->mutex);
		bp_sleepers_wake(&watch->queue.entry->sleepers[watch->event]);
		pthread_join(watch->thread, NULL);
	}
	close_pipe(watch);
	free(watch);
}
