/* The one connection to NATS that all routes share. libnats keeps it up once it has been made. */
#pragma once

#include <nats/nats.h>

#include "bridge/log.h"
#include "bridge/options.h"

struct bridge_server {
	natsOptions *options;
	_Atomic(natsConnection *) connection; /* NULL until the first success */
	void (*on_refusal)(void); /* from a thread of libnats, when it has given up for good */
	struct bridge_log_limit absence_limit, error_limit;
	bool uses_tls;
	_Atomic bool closing;
};

/* Reads the files that the options name. False after one line on what is wrong. */
bool bridge_server_init(struct bridge_server *server, const struct bridge_options *options,
			void (*on_refusal)(void));

/* Tries once. -EAGAIN if no server answers, and -EACCES if trying again cannot help. Logs both. */
int bridge_server_connect(struct bridge_server *server);

bool bridge_server_is_up(const struct bridge_server *server);

/* Sends what is buffered, for a moment at most, and frees everything. */
void bridge_server_fini(struct bridge_server *server);

/* The cause of this thread's last failure in libnats. It lasts to the end of the block. */
#define BRIDGE_CAUSE(status) bridge_cause((char[BP_TEXT_BYTES]){ 0 }, status)
const char *bridge_cause(char out[static BP_TEXT_BYTES], natsStatus status);
