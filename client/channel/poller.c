#include "client/channel/poller.h"

#include <fcntl.h>
#include <pthread.h>

#include "client/channel/channel.h"
#include "client/process/ownedfd.h"
#include "client/process/thread.h"

struct bp_poller {
	bp_channel *channel;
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
	const struct bp_queue *queue = &poller->channel->queue;
	_Atomic uint32_t *sleepers = &queue->entry->sleepers[poller->event];
	bool woken = false;

	while (!bp_channel_is_ready(poller->channel, poller->event)) {
		const uint32_t announced = bp_sleepers_announce(sleepers);

		if (poller->stopping || bp_channel_is_ready(poller->channel, poller->event))
			break;
		woken = bp_futex_wait(sleepers, announced, BP_SLEEP_SLICE_NS) == 0;
	}

	/* The program may not be polling at all, so this must not use up the only wake-up. */
	if (woken)
		bp_wake(queue, poller->event, 1);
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
	int r = bp_owned_pipe_open(&poller->read_end, &poller->write_end);

	if (r == 0)
		r = bp_thread_start(&poller->thread, run, poller);
	poller->running = r == 0;
	return r;
}

int bp_poller_new(bp_channel *channel, enum bp_queue_event event, struct bp_poller **pollerp)
{
	struct bp_poller *poller = calloc(1, sizeof(*poller));

	if (!poller)
		return -ENOMEM;
	poller->channel = channel;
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
		bp_futex_disturb(&poller->channel->queue.entry->sleepers[poller->event]);
		pthread_join(poller->thread, NULL);
	}
	close_pipe(poller);
	free(poller);
}
