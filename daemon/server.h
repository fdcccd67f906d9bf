/*
 * The daemon as a whole. One thread runs the loop and does all the work; others only block in one
 * call, and cannot be called back. So a server lasts as long as its process.
 */
#pragma once

#include "daemon/pool/idle-watch.h"
#include "daemon/socket/acceptor.h"
#include "daemon/socket/listener.h"

struct bp_server {
	/* The caller sets these. The command line is read again at each reload. */
	struct bp_config config;
	int argc;
	char *const *argv;

	sd_event *event;
	struct bp_listener listener;
	struct bp_storage storage;
	struct bp_region_manager manager;
	struct bp_idle_watch idle_watch;
	struct bp_client_table table;
	struct bp_acceptor acceptor;

	/* For exit-when-unused: the first client has come, or is no longer expected. */
	bool may_exit;
	sd_event_source *first_client_timer;

	sd_event_source *status_timer; /* NULL without a service manager */
	unsigned shown_clients;
	uint64_t shown_bytes;
};

/* Makes everything ready for `event` to be run. On failure it logs why and leaves nothing. */
int bp_server_start(struct bp_server *server);

/* Removes the socket. The region stays whole for its clients and for the next daemon. */
void bp_server_stop(struct bp_server *server);
