/* A caller's open requests. Not installed. */
#pragma once

#include "client/endpoint/endpoint.h"

/* Takes the reply to this request, or for 0 to any of bp_request_send(). -EAGAIN. */
int bp_endpoint_take_reply(bp_endpoint *caller, uint64_t request, struct bp_content *content);
bool bp_endpoint_has_reply(bp_endpoint *caller, uint64_t request);

/* For closing. */
void bp_endpoint_cancel_requests(bp_endpoint *endpoint);
