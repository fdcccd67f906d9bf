/* The protocol on one socket: one request in, one reply out. */
#pragma once

#include "daemon/pool/client-table.h"
#include "proto/wire.h"

struct bp_session {
	struct bp_client_table *table;
	int fd;
	struct bp_client_info peer; /* the token is 0 until it has attached */
	Bp__Wire__Request *request; /* one that takes several slices of work, or NULL */
	struct bp_commit commit;
	bool awaits_sweep; /* the request has had the dead swept, and goes on once they are gone */
	uint64_t sweep_mark;
};

/*
 * Works a slice more on `request`, or else takes at most one new request. It never waits. False if
 * the connection has to be closed.
 */
bool bp_session_serve(struct bp_session *session);

/* Gives up an unfinished request, and has the client table look at the client's lease. */
void bp_session_end(struct bp_session *session);
