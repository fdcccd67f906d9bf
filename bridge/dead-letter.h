/* Where a job goes that can never cross the bridge. */
#pragma once

#include "bridge/route.h"

/*
 * Moves the caller's reference to the message into the channel's dead-letter channel, or else into
 * NAME.dead, even if that is full. Logs it with the reason. On failure the reference is released.
 */
int bridge_dead_letter(struct bridge_route *route, const struct bp_msg *msg, const char *reason);
