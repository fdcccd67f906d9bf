/* A worker's jobs. */
#pragma once

#include "client/endpoint/endpoint.h"

/* Returns all of a closing worker's unfinished jobs to the channel. */
void bp_endpoint_return_jobs(bp_endpoint *endpoint);

/*
 * Ends a job that the program will never see, and so has not been charged for. On success the
 * caller holds an ordinary reference to its buffer.
 */
int bp_endpoint_drop_job(bp_endpoint *endpoint, uint64_t job);
