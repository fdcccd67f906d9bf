#include "bridge/tls-probe.h"

#include <netdb.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

#include "util/util.h"

#define DEFAULT_PORT "4222"
#define TLS_ALERT 21

/* A TLS server answers an empty ClientHello with an alert. Any other NATS server sends "INFO". */
static bool answers_with_alert(const struct addrinfo *address)
{
	static const uint8_t empty_hello[] = { 22, 3, 1, 0, 4, 1, 0, 0, 0 };
	const struct timeval patience = { .tv_sec = 2 };
	bp_cleanup(bp_closep) int fd = socket(address->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
	uint8_t first = 0;

	return fd >= 0 &&
	       setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) == 0 &&
	       setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) == 0 &&
	       connect(fd, address->ai_addr, address->ai_addrlen) == 0 &&
	       send(fd, empty_hello, sizeof(empty_hello), MSG_NOSIGNAL) > 0 &&
	       recv(fd, &first, 1, 0) == 1 && first == TLS_ALERT;
}

bool bridge_server_awaits_tls(const char *url)
{
	const char *scheme_end = strstr(url, "://"), *port = DEFAULT_PORT;
	struct addrinfo *addresses;
	char text[NI_MAXHOST], *host = text;
	bool awaits = false;

	(void)snprintf(text, sizeof(text), "%s", scheme_end ? scheme_end + strlen("://") : url);
	text[strcspn(text, "/")] = '\0';

	char *colon = strrchr(text, ':');
	if (colon && !strchr(colon, ']')) {
		*colon = '\0';
		port = colon + 1;
	}
	if (host[0] == '[') {
		host++;
		host[strcspn(host, "]")] = '\0';
	}
	if (getaddrinfo(host, port, &(struct addrinfo){ .ai_socktype = SOCK_STREAM }, &addresses))
		return false;
	for (const struct addrinfo *at = addresses; at && !awaits; at = at->ai_next)
		awaits = answers_with_alert(at);
	freeaddrinfo(addresses);
	return awaits;
}
