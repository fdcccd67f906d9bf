/* The command line of the commands that make a pool of their own. */
#pragma once

#include "config/config.h"

/*
 * Reads the pool options before the first operand, and ignores $BUFPOOL_SOCKET. Exits after an
 * error, --help, --version and --check-config.
 */
struct bp_config_request bp_pool_options_parse(struct bp_config *config, int argc, char **argv);
