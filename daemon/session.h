/* The protocol on one socket: one request in, one reply out. */
#pragma once

#include "daemon/roster.h"

struct bp_session {
	struct bp_roster *roster;
	int fd;
	struct bp_client_info peer; /* the token is 0 until it has attached */
};

/* Serves at most one request, and never waits. False if the connection has to be closed. */
bool bp_session_serve(struct bp_session *session);
