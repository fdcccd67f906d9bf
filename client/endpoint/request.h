/* The requests of a BP_CALLER that still await their replies. */
#pragma once

#include "client/endpoint/endpoint.h"

/*
 * Takes the reply to `request`, or with 0 the reply to any request that bp_request_send() has sent.
 * -EAGAIN if none has arrived.
 */
int bp_endpoint_take_reply(bp_endpoint *caller, uint64_t request, struct bp_content *content);
bool bp_endpoint_has_reply(bp_endpoint *caller, uint64_t request);

/* Abandons all open requests of an endpoint that is closing. */
void bp_endpoint_cancel_requests(bp_endpoint *endpoint);
