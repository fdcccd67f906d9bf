/* Where a job goes that can never cross the bridge. */
#pragma once

#include "bridge/route.h"

/*
 * Moves the caller's references to the message into the channel's dead-letter channel, or else into
 * NAME.dead. If that is full, or cannot take the message's parts, it releases them instead. Either
 * is counted, and logged with the reason. On failure the caller keeps the references.
 */
int bridge_dead_letter(struct bridge_route *route, const struct bp_msg *msg, const char *reason);
