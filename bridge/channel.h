/*
 * The two routes of a channel, which return as route.h says. Each acknowledges a job on its side
 * only after the other side has it, so a kill can repeat a job, and cannot lose one.
 */
#pragma once

#include "bridge/route.h"

int bridge_send_channel(struct bridge_route *route);
int bridge_recv_channel(struct bridge_route *route);
