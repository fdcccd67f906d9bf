/* The routes' threads, for the life of one connection to the pool. */
#pragma once

#include "bridge/route.h"

/* Names the pool of a socket among all pools of all hosts. */
void bridge_session_identify(struct bridge_session *session, const char *socket_path);

/* Opens each route's channel or topic, and starts its thread. False after logging why not. */
bool bridge_session_start(struct bridge_session *session, struct bridge_route *routes);

/*
 * Ends the threads, also after a start that failed. Once `quitting` is set, it no longer waits for
 * a server that is away.
 */
void bridge_session_stop(struct bridge_session *session, struct bridge_route *routes,
			 const _Atomic bool *quitting);
