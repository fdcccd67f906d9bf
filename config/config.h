/* A pool's settings: defaults, then the INI file, then flags. Used by the daemon and the tools. */
#pragma once

#include "config/setting.h"

enum bp_config_action {
	BP_CONFIG_RUN,
	BP_CONFIG_CHECK, /* --check-config */
	BP_CONFIG_HELP,
	BP_CONFIG_VERSION,
};

struct bp_config_request {
	enum bp_config_action action;
	int first_operand; /* index into argv, past any "--" */
	bool socket_given; /* by a flag */
	bool size_given; /* by a flag or the file */
};

/*
 * Reads the pool options in argv[1..], up to the first operand or "--", and the file that they
 * name, and validates the whole. Keeps no state, so calling it again is a reload.
 */
int bp_config_load(struct bp_config *config, int argc, char *const argv[],
		   struct bp_config_request *request, struct bp_config_error *error);

/* The same for the defaults and one open file, which messages call `name`. */
int bp_config_read(struct bp_config *config, FILE *file, const char *name,
		   struct bp_config_error *error);

/* Where bp_config_load() would find the first operand; `argc` if an option before it is bad. */
int bp_config_first_operand(int argc, char *const argv[]);

const char *bp_config_policy_name(const struct bp_shape *shape);

/* The option lines of --help. */
void bp_config_print_options(FILE *out);

/* The settings in force, as an INI file that reads back the same. */
void bp_config_print(const struct bp_config *config, FILE *out);
