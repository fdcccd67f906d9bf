/* What the parts of the daemon need around its one event loop. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <systemd/sd-event.h>

/* A one-shot timer that starts switched off. */
int bp_timer_new(sd_event *event, sd_event_source **timer, sd_event_time_handler_t handler,
		 void *context);

/* The same for work in slices. A deferred source would starve the others, or they would it. */
int bp_timer_new_eager(sd_event *event, sd_event_source **timer, sd_event_time_handler_t handler,
		       void *context);

void bp_timer_start(sd_event_source *timer, uint64_t delay_ns);

/* As bp_timer_start(), but a timer that is already running keeps its time. */
void bp_timer_ensure(sd_event_source *timer, uint64_t delay_ns);

/* A detached thread with a small stack, for one blocking call that the loop must not make. */
int bp_thread_spawn(void *(*body)(void *argument), void *argument);

/*
 * For use before the loop runs: a daemon that was just killed holds its socket and its region for
 * a moment more. Sleeps a little and returns true, until that moment is over. Start with 0.
 */
bool bp_await_predecessor(unsigned *n_tries);
