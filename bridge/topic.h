/* The two routes of a topic. They return as route.h says. */
#pragma once

#include "bridge/route.h"

/* The `origin` of every message that a bridge publishes in a pool: "bpbridge" in ASCII. */
#define BRIDGE_ORIGIN UINT64_C(0x6270627269646765)

int bridge_send_topic(struct bridge_route *route);
int bridge_recv_topic(struct bridge_route *route);
