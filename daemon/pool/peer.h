/* Who is at the other end of a socket, as the kernel tells it, and whether they may come in. */
#pragma once

#include "config/config.h"
#include "shm/region/clients.h"

#define BP_PEER_NAME_BYTES 224

/* Fills in the pid, user and group as they were at connect(), and clears the rest. */
int bp_peer_identify(int socket_fd, struct bp_client_info *peer);

/* By the allow lists alone. Supplementary groups count. */
bool bp_peer_allowed(int socket_fd, const struct bp_client_info *peer,
		     const struct bp_config *config);

/* "client 5 (cat, pid 812, uid 1000)", or "a peer (pid 812, uid 1000)" before it has a slot. */
const char *bp_peer_name(char out[static BP_PEER_NAME_BYTES], const struct bp_client_info *peer);

#define BP_PEER_NAME(peer) bp_peer_name((char[BP_PEER_NAME_BYTES]){ 0 }, peer)
