/* Runs the timers of jobs' deadlines and delays (shm/message/timer.h) from the event loop. */
#pragma once

#include "daemon/runtime/loop.h"
#include "shm/region/region.h"

struct bp_job_timers {
	struct bp_region *region;
	sd_event_source *timer;
	uint64_t next_ms; /* the Unix time at which the last run asked for the next */
	uint64_t rested_ns; /* no run starts before this time, on the monotonic clock */
	bool is_called; /* a run is scheduled for as soon as the daemon has rested */
};

int bp_job_timers_open(struct bp_job_timers *timers, sd_event *event, struct bp_region *region);

/* Call it after every event: schedules a run if a client has asked for one. */
void bp_job_timers_follow_up(struct bp_job_timers *timers);
