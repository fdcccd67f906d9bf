/* The command line. No message about it repeats a value that could be a secret. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define BRIDGE_SERVERS_MAX 32U
#define BRIDGE_ROUTES_MAX 256U
#define BRIDGE_PREFIX_MAX 32U

/* "Send" is from the pool to the server. */
enum bridge_direction {
	BRIDGE_SEND_CHANNEL,
	BRIDGE_RECV_CHANNEL,
	BRIDGE_SEND_TOPIC,
	BRIDGE_RECV_TOPIC,
};

static inline bool bridge_is_topic(enum bridge_direction direction)
{
	return direction == BRIDGE_SEND_TOPIC || direction == BRIDGE_RECV_TOPIC;
}

struct bridge_route_options {
	enum bridge_direction direction;
	const char *name; /* in the pool */
	const char *remote_name; /* on the server */
};

/* The strings point into the arguments; those that were not given are NULL. */
struct bridge_options {
	const char *socket_path;
	const char *servers[BRIDGE_SERVERS_MAX];
	size_t n_servers;
	struct bridge_route_options routes[BRIDGE_ROUTES_MAX];
	size_t n_routes;

	const char *prefix;
	const char *metrics_file;
	uint64_t split_above_bytes;
	unsigned prefetch;
	unsigned replicas; /* 0 for three on a cluster, and else one */

	const char *credentials_file, *token_file, *user, *password_file;
	const char *tls_ca_file, *tls_cert_file, *tls_key_file;
	bool has_tls_url;
};

/* Exits with 0 after --help or --version, and with 2 after one line on what is wrong. */
void bridge_options_parse(struct bridge_options *options, int argc, char **argv);
