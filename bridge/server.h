/*
 * The connections to NATS, which libnats keeps up once they have been made. The channels share one.
 * Each topic has its own, because nothing paces a topic's messages: on a slow link they would queue
 * ahead of everything else, until the server cut the connection.
 */
#pragma once

#include "bridge/link.h"
#include "bridge/log.h"
#include "bridge/options.h"

#define BRIDGE_INBOX_BYTES 128U /* an inbox, and a number after it */

/* One connection. */
struct bridge_server {
	struct bridge_servers *all;
	const char *topic; /* its name on the server, or NULL for the channels' connection */
	_Atomic(natsConnection *) connection; /* NULL until the first success */
	_Atomic bool is_up;
	_Atomic unsigned n_losses; /* times that it has broken */
	_Atomic uint64_t max_payload;
	struct bridge_link link;
	/* bridge_pieces_key() of the last piece that the user was not permitted to send, or 0. */
	_Atomic uint64_t denied_pieces;
};

struct bridge_servers {
	const struct bridge_options *options;
	natsOptions *nats;
	struct bridge_server items[BRIDGE_ROUTES_MAX];
	size_t n;
	void (*on_refusal)(void); /* from a thread of libnats, when trying again cannot help */
	struct bridge_log_limit absence_limit, error_limit;
	bool tls_comes_first;
	unsigned n_tls_hangups; /* in a row */
	_Atomic bool closing;
};

/* Reads the files that the options name. False after one line on what is wrong. */
bool bridge_servers_init(struct bridge_servers *servers, const struct bridge_options *options,
			 void (*on_refusal)(void));

/*
 * Tries once to make each connection that is missing. -EAGAIN if no server answers, and -EACCES if
 * trying again cannot help. Logs both.
 */
int bridge_servers_connect(struct bridge_servers *servers);

/* Sends what is buffered, for a moment at most, and frees everything. */
void bridge_servers_fini(struct bridge_servers *servers);

struct bridge_server *bridge_servers_find(struct bridge_servers *servers,
					  const struct bridge_route_options *route);

/* It takes no lock: libnats holds its own for as long as a write to a slow link lasts. */
static inline bool bridge_server_is_up(const struct bridge_server *server)
{
	return server->is_up;
}

/*
 * Waits until the server has read all that was sent, and all that it had sent by then has arrived.
 * That may take any time while bytes move. False if the connection breaks.
 */
bool bridge_server_catch_up(const struct bridge_server *server);

/*
 * For a bridge that must quit: closes the connection if its server is away. That ends a
 * bridge_server_catch_up() that began just as the connection broke, and would wait for the server's
 * return. Only for the thread that calls bridge_servers_fini().
 */
void bridge_server_close_if_away(struct bridge_server *server);

/* Makes an inbox, and subscribes to INBOX.*. The caller destroys both, after a failure too. */
natsStatus bridge_server_open_inbox(const struct bridge_server *server, natsInbox **inbox,
				    natsSubscription **subscription);
