/* Follows a client's way in: the folders, the socket's permissions, and the daemon's answer. */
#pragma once

#include <stdbool.h>

/* Whether this process can reach the socket and be admitted. */
bool bp_doctor_check_socket(const char *path);
