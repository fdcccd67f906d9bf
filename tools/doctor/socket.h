/* Follows a client's way in: the folders, the socket's permissions, and the daemon's answer. */
#pragma once

#include <stdbool.h>

#include <bufpool.h>

/*
 * Whether this process can reach the socket and be admitted. It sets `pool` to a connection if it
 * can get one, which it still can at the limit of clients.
 */
bool bp_doctor_check_socket(const char *path, bp_pool **pool);
