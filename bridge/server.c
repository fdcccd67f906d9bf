#include "bridge/server.h"

#include <stdio.h>
#include <string.h>

#define SECRET_BYTES 4096U
#define RECONNECT_WAIT_MS 250
#define CONNECT_MS 2000
/* A server that misses two pings, or takes no bytes for so long, counts as gone. */
#define PING_MS 2000
#define WRITE_MS 5000
#define FAREWELL_MS 1000
/* Routes stop sending when the server goes, so this only has to hold what was under way. */
#define RECONNECT_BUFFER_BYTES (8 << 20)

const char *bridge_cause(char out[static BP_TEXT_BYTES], natsStatus status)
{
	natsStatus last = NATS_OK;
	const char *text = nats_GetLastError(&last);

	if (last != status || !text || !text[0])
		text = natsStatus_GetText(status);

	/* libnats starts with the place in its source, as in "(conn.c:1234): ". */
	const char *place_end = text[0] == '(' ? strstr(text, "): ") : NULL;
	return bp_text_escape(out, BP_TEXT_BYTES, place_end ? place_end + 3 : text);
}

static void on_connected(natsConnection *connection, void *context)
{
	char url[256] = "";

	(void)context;
	natsConnection_GetConnectedUrl(connection, url, sizeof(url));
	bridge_log("connected to %s", BP_TEXT(url));
}

static void on_disconnected(natsConnection *connection, void *context)
{
	const struct bridge_server *server = context;

	if (!server->closing && !natsConnection_IsClosed(connection))
		bridge_log("lost the server; messages wait until one answers");
}

static void log_refused_credentials(void)
{
	bridge_log("the server refuses the credentials (--credentials, --token-file, or --user and "
		   "--password-file)");
}

static void on_closed(natsConnection *connection, void *context)
{
	const struct bridge_server *server = context;
	const char *text = NULL;

	if (server->closing || connection != server->connection)
		return;
	if (natsConnection_GetLastError(connection, &text) == NATS_CONNECTION_AUTH_FAILED)
		log_refused_credentials();
	else
		bridge_log("the server has closed the connection: %s", BP_TEXT(text ? text : ""));
	server->on_refusal();
}

/* The routes report what they drop, and on_closed() reports refused credentials. */
static void on_error(natsConnection *connection, natsSubscription *subscription, natsStatus status,
		     void *context)
{
	struct bridge_server *server = context;
	const char *text = NULL;

	(void)subscription;
	if (status == NATS_SLOW_CONSUMER || status == NATS_CONNECTION_AUTH_FAILED ||
	    !bridge_log_is_due(&server->error_limit))
		return;
	natsConnection_GetLastError(connection, &text);
	bridge_log("the server reports: %s",
		   BP_TEXT(text && text[0] ? text : natsStatus_GetText(status)));
}

static bool can_read(const char *option, const char *path)
{
	if (!path || access(path, R_OK) == 0)
		return true;
	bridge_log("cannot read the file of --%s, %s: %s", option, BP_TEXT(path), strerror(errno));
	return false;
}

/* The file's one line, without a byte-order mark or a line ending; NULL after logging. */
static const char *read_secret(char secret[static SECRET_BYTES], const char *path)
{
	FILE *file = fopen(path, "re");
	size_t n = file ? fread(secret, 1, SECRET_BYTES, file) : 0;
	const int error = !file || ferror(file) ? errno : 0;

	if (file)
		(void)fclose(file);
	if (error || n == SECRET_BYTES) {
		bridge_log("cannot read %s: %s", BP_TEXT(path), strerror(error ? error : EFBIG));
		return NULL;
	}
	while (n > 0 && (secret[n - 1] == '\n' || secret[n - 1] == '\r'))
		n--;
	secret[n] = '\0';

	const char *start = n >= 3 && memcmp(secret, "\xef\xbb\xbf", 3) == 0 ? secret + 3 : secret;
	if (start[0] && strcspn(secret, "\r\n") == n)
		return start;
	bridge_log("%s must hold one line of UTF-8, with the secret alone", BP_TEXT(path));
	return NULL;
}

/* libnats puts these into JSON as they are. */
static const char *json_escape(char out[static 6 * SECRET_BYTES], const char *text)
{
	char *end = out;

	for (size_t i = 0; text[i] && i < SECRET_BYTES - 1; i++) {
		if ((uint8_t)text[i] < ' ' || text[i] == '"' || text[i] == '\\')
			end += snprintf(end, sizeof("\\u0000"), "\\u%04x", text[i]);
		else
			*end++ = text[i];
	}
	*end = '\0';
	return out;
}

static bool set_credentials(natsOptions *nats, const struct bridge_options *options)
{
	const char *path = options->token_file ? options->token_file : options->password_file;
	char secret[SECRET_BYTES], escaped[6 * SECRET_BYTES], user[6 * SECRET_BYTES];

	if (options->credentials_file)
		return can_read("credentials", options->credentials_file) &&
		       natsOptions_SetUserCredentialsFromFiles(nats, options->credentials_file,
							       NULL) == NATS_OK;
	if (!path)
		return true;

	const char *text = read_secret(secret, path);
	if (!text)
		return false;
	json_escape(escaped, text);
	return (options->user
			? natsOptions_SetUserInfo(nats, json_escape(user, options->user), escaped)
			: natsOptions_SetToken(nats, escaped)) == NATS_OK;
}

static bool uses_tls(const struct bridge_options *options)
{
	return options->has_tls_url || options->tls_ca_file || options->tls_cert_file;
}

static bool set_tls(natsOptions *nats, const struct bridge_options *options)
{
	natsStatus status = NATS_OK;

	/* libnats 3.4 ignores a URL's scheme, and would send the credentials in the clear. */
	if (!uses_tls(options))
		return true;
	if (!can_read("tls-ca", options->tls_ca_file) ||
	    !can_read("tls-cert", options->tls_cert_file) ||
	    !can_read("tls-key", options->tls_key_file))
		return false;

	if (options->tls_ca_file)
		status = natsOptions_LoadCATrustedCertificates(nats, options->tls_ca_file);
	if (status == NATS_OK && options->tls_cert_file)
		status = natsOptions_LoadCertificatesChain(nats, options->tls_cert_file,
							   options->tls_key_file);
	if (status == NATS_OK)
		status = natsOptions_SetSecure(nats, true);
	if (status != NATS_OK)
		bridge_log("cannot set up TLS: %s", BRIDGE_CAUSE(status));
	return status == NATS_OK;
}

bool bridge_server_init(struct bridge_server *server, const struct bridge_options *options,
			void (*on_refusal)(void))
{
	const char *servers[BRIDGE_SERVERS_MAX];

	*server = (struct bridge_server){ .on_refusal = on_refusal };
	memcpy(servers, options->servers, sizeof(servers));

	natsStatus status = natsOptions_Create(&server->options);
	if (status == NATS_OK)
		status = natsOptions_SetServers(server->options, servers, (int)options->n_servers);
	if (status == NATS_OK)
		status = natsOptions_SetName(server->options, "bufpool-bridge");
	if (status != NATS_OK) {
		bridge_log("cannot set up libnats: %s", BRIDGE_CAUSE(status));
		return false;
	}

	/* These fail only for values that are out of range. */
	natsOptions *nats = server->options;
	natsOptions_SetNoEcho(nats, true);
	natsOptions_SetTimeout(nats, CONNECT_MS);
	natsOptions_SetMaxReconnect(nats, -1); /* no limit */
	natsOptions_SetReconnectWait(nats, RECONNECT_WAIT_MS);
	natsOptions_SetReconnectBufSize(nats, RECONNECT_BUFFER_BYTES);
	natsOptions_SetPingInterval(nats, PING_MS);
	natsOptions_SetWriteDeadline(nats, WRITE_MS);
	natsOptions_SetFailRequestsOnDisconnect(nats, true);
	natsOptions_SetReconnectedCB(nats, on_connected, server);
	natsOptions_SetDisconnectedCB(nats, on_disconnected, server);
	natsOptions_SetClosedCB(nats, on_closed, server);
	natsOptions_SetErrorHandler(nats, on_error, server);
	server->uses_tls = uses_tls(options);
	return set_credentials(nats, options) && set_tls(nats, options);
}

/* A full or stopping server may hang up in the handshake, but so does one that rejects our TLS. */
static bool turns_us_away(const struct bridge_server *server, natsStatus status)
{
	if (status == NATS_ERR)
		return strstr(BRIDGE_CAUSE(status), "maximum connections");
	return status == NATS_PROTOCOL_ERROR && !server->uses_tls;
}

int bridge_server_connect(struct bridge_server *server)
{
	natsConnection *connection = NULL;
	const natsStatus status = natsConnection_Connect(&connection, server->options);

	switch (turns_us_away(server, status) ? NATS_NO_SERVER : status) {
	case NATS_OK:
		server->connection = connection;
		on_connected(connection, server);
		return 0;
	case NATS_CONNECTION_AUTH_FAILED:
		log_refused_credentials();
		return -EACCES;
	case NATS_NO_SERVER:
	case NATS_TIMEOUT:
	case NATS_IO_ERROR:
	case NATS_SYS_ERROR:
	case NATS_CONNECTION_CLOSED:
		if (bridge_log_is_due(&server->absence_limit))
			bridge_log("waiting for a server: %s", BRIDGE_CAUSE(status));
		return -EAGAIN;
	default:
		bridge_log("cannot connect to the server: %s", BRIDGE_CAUSE(status));
		return -EACCES;
	}
}

bool bridge_server_is_up(const struct bridge_server *server)
{
	natsConnection *connection = server->connection;

	return connection && natsConnection_Status(connection) == NATS_CONN_STATUS_CONNECTED;
}

void bridge_server_fini(struct bridge_server *server)
{
	server->closing = true;
	if (bridge_server_is_up(server))
		natsConnection_FlushTimeout(server->connection, FAREWELL_MS);
	natsConnection_Destroy(server->connection);
	natsOptions_Destroy(server->options);
	nats_CloseAndWait(FAREWELL_MS);
}
