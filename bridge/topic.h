/*
 * The two routes of a topic, which return as route.h says. A message arrives at most once. Two
 * rules prevent loops and copies: what came from the server is never sent to it, and what a pool
 * sent is never published in that pool again.
 */
#pragma once

#include "bridge/route.h"

/* The `origin` of every message that a bridge publishes in a pool: "bpbridge" in ASCII. */
#define BRIDGE_ORIGIN UINT64_C(0x6270627269646765)

int bridge_send_topic(struct bridge_route *route);
int bridge_recv_topic(struct bridge_route *route);
