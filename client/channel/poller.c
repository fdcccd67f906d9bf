#include "client/channel/poller.h"

#include <fcntl.h>
#include <pthread.h>

#include "client/core/ownedfd.h"
#include "client/core/thread.h"
#include "shm/sync/sleepers.h"

struct bp_poller {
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

static void await_event(struct bp_poller *poller)
{
	_Atomic uint32_t *sleepers = &poller->queue.entry->sleepers[poller->event];
	uint64_t slice_ns = 0;

	while (!bp_queue_ready(&poller->queue, poller->event)) {
		const uint32_t announced = bp_sleepers_announce(sleepers);

		if (poller->stopping || bp_queue_ready(&poller->queue, poller->event))
			return;
		slice_ns = bp_sleepers_next_slice(slice_ns);
		bp_futex_wait(sleepers, announced, slice_ns);
	}
}

static void *run(void *argument)
{
	struct bp_poller *poller = argument;

	while (!poller->stopping) {
		await_event(poller);
		pthread_mutex_lock(&poller->mutex);
		poller->fired = true;

		/* If the program has closed the pipe, nobody is polling it any more. */
		if (write(bp_owned_fd_get(&poller->write_end), "", 1) < 0)
			poller->stopping = true;
		while (poller->fired && !poller->stopping)
			pthread_cond_wait(&poller->changed, &poller->mutex);
		pthread_mutex_unlock(&poller->mutex);
	}
	return NULL;
}

static int start(struct bp_poller *poller)
{
	int ends[2];

	if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
		return bp_errno();

	const int r_read = bp_owned_fd_set(&poller->read_end, ends[0], 0);
	const int r_write = bp_owned_fd_set(&poller->write_end, ends[1], 0);
	if (r_read < 0 || r_write < 0)
		return BP_MIN(r_read, r_write);

	const int r = bp_thread_start(&poller->thread, run, poller);
	poller->running = r == 0;
	return r;
}

int bp_poller_new(const struct bp_queue *queue, enum bp_queue_event event,
		  struct bp_poller **pollerp)
{
	struct bp_poller *poller = calloc(1, sizeof(*poller));

	if (!poller)
		return -ENOMEM;
	poller->queue = *queue;
	poller->event = event;
	poller->read_end.fd = poller->write_end.fd = -1;
	pthread_mutex_init(&poller->mutex, NULL);
	pthread_cond_init(&poller->changed, NULL);

	const int r = start(poller);
	if (r < 0)
		bp_poller_free(poller);
	else
		*pollerp = poller;
	return r;
}

int bp_poller_fd(const struct bp_poller *poller)
{
	return poller->read_end.fd;
}

void bp_poller_rearm(struct bp_poller *poller)
{
	BP_NO_CANCEL();
	char byte;

	pthread_mutex_lock(&poller->mutex);
	if (poller->fired &&
	    (read(bp_owned_fd_get(&poller->read_end), &byte, 1) > 0 || errno == EAGAIN)) {
		poller->fired = false;
		pthread_cond_signal(&poller->changed);
	}
	pthread_mutex_unlock(&poller->mutex);
}

static void close_pipe(struct bp_poller *poller)
{
	bp_owned_fd_close(&poller->read_end);
	bp_owned_fd_close(&poller->write_end);
}

void bp_poller_forked(struct bp_poller *poller)
{
	if (poller) {
		poller->running = false;
		close_pipe(poller);
	}
}

void bp_poller_free(struct bp_poller *poller)
{
	BP_NO_CANCEL();

	if (!poller)
		return;
	if (poller->running) {
		pthread_mutex_lock(&poller->mutex);
		poller->stopping = true;
		pthread_cond_signal(&poller->changed);
		pthread_mutex_unlock(&poller->mutex);
		bp_sleepers_wake(&poller->queue.entry->sleepers[poller->event]);
		pthread_join(poller->thread, NULL);
	}
	close_pipe(poller);
	free(poller);
}
