#include "daemon/runtime/loop.h"

#include <limits.h>
#include <pthread.h>

#include "util/util.h"

#define NS_PER_US 1000U
/* The default of sd-event is 250 ms. */
#define TIMER_ACCURACY_US 1000U
#define STACK_BYTES (64 * BP_KIB)
#define PREDECESSOR_TRIES 100U
#define PREDECESSOR_PAUSE_US 10000U

int bp_timer_new(sd_event *event, sd_event_source **timer, sd_event_time_handler_t handler,
		 void *context)
{
	const int r = sd_event_add_time(event, timer, CLOCK_MONOTONIC, UINT64_MAX,
					TIMER_ACCURACY_US, handler, context);

	return r < 0 ? r : sd_event_source_set_enabled(*timer, SD_EVENT_OFF);
}

int bp_timer_new_eager(sd_event *event, sd_event_source **timer, sd_event_time_handler_t handler,
		       void *context)
{
	const int r = bp_timer_new(event, timer, handler, context);

	return r < 0 ? r : sd_event_source_set_time_accuracy(*timer, 1);
}

void bp_timer_start(sd_event_source *timer, uint64_t delay_ns)
{
	/* Not the relative call: it counts from the loop's wake-up, which may be long ago. */
	sd_event_source_set_time(timer, (bp_now_ns() + delay_ns) / NS_PER_US);
	sd_event_source_set_enabled(timer, SD_EVENT_ONESHOT);
}

void bp_timer_ensure(sd_event_source *timer, uint64_t delay_ns)
{
	if (sd_event_source_get_enabled(timer, NULL) == 0)
		bp_timer_start(timer, delay_ns);
}

int bp_thread_spawn(void *(*body)(void *argument), void *argument)
{
	const size_t least_bytes = (size_t)PTHREAD_STACK_MIN;
	pthread_attr_t attributes;
	pthread_t thread;

	int r = pthread_attr_init(&attributes);
	if (r != 0)
		return -r;
	pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
	pthread_attr_setstacksize(&attributes, least_bytes + STACK_BYTES);
	r = pthread_create(&thread, &attributes, body, argument);
	pthread_attr_destroy(&attributes);
	return -r;
}

bool bp_await_predecessor(unsigned *n_tries)
{
	if (++*n_tries > PREDECESSOR_TRIES)
		return false;
	usleep(PREDECESSOR_PAUSE_US);
	return true;
}
