/* A worker's jobs. */
#pragma once

#include "client/endpoint/endpoint.h"

/* Returns all of a closing worker's unfinished jobs to the channel. */
void bp_endpoint_return_jobs(bp_endpoint *endpoint);
