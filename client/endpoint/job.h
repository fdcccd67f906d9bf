/* A worker's jobs. Not installed. */
#pragma once

#include "client/endpoint/endpoint.h"

/* For closing. */
void bp_endpoint_return_jobs(bp_endpoint *endpoint);
