/* Finds out why a server that takes the TCP connection sends no greeting. */
#pragma once

#include <stdbool.h>

/* Whether the server at the URL waits for a TLS handshake first, as with `handshake_first`. */
bool bridge_server_awaits_tls(const char *url);
