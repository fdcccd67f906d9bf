/* What the bridge shows a server, and whom it trusts: secrets and certificates. */
#pragma once

#include <nats/nats.h>

#include "bridge/options.h"

/* Reads the files that the options name. False after one line on what is wrong. */
bool bridge_credentials_set(natsOptions *nats, const struct bridge_options *options);

bool bridge_uses_tls(const struct bridge_options *options);
