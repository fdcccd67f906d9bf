/* The errors of libnats, in words for the log. */
#pragma once

#include <nats/nats.h>

#include "util/text.h"

/* The cause of this thread's last failure in libnats. It lasts to the end of the block. */
#define BRIDGE_CAUSE(status) bridge_cause((char[BP_TEXT_BYTES]){ 0 }, status)
const char *bridge_cause(char out[static BP_TEXT_BYTES], natsStatus status);
