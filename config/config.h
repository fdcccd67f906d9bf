/* A pool's settings: defaults, then the INI file, then flags. Used by the daemon and the tools. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>

#include "shm/cache/settings.h"
#include "shm/region/shape.h"

#define BP_CONFIG_ALLOW_MAX 64
#define BP_CONFIG_WARNINGS_MAX 8

/* A decay time that no process lives to see, and that still fits 63 bits in nanoseconds. */
#define BP_CONFIG_NEVER_MS (UINT64_C(1) << 42)

/* One line without a newline, which names the cause. It is escaped already. */
struct bp_config_error {
	char text[1024];
	bool usage; /* the command line is at fault (status 2), not the file (status 1) */
};

struct bp_config {
	struct bp_shape shape; /* --size, --arenas, --page-size, --max-order, --policy */
	uint64_t max_size_bytes; /* what a reload may raise the size to; 0 for the first size */
	bool arenas_given; /* else their number follows from the host and the rest of the shape */
	char backing_file[PATH_MAX]; /* empty for a memfd */
	bool huge_pages;
	bool transparent_huge_pages;
	bool prefault;

	char socket_path[PATH_MAX]; /* --socket, $BUFPOOL_SOCKET, the file, or the default */
	mode_t socket_mode; /* 0600, or 0660 once a group is named */
	gid_t socket_group; /* (gid_t)-1 to leave it */
	uint32_t max_clients;
	bool exit_when_unused;

	/* SIGHUP reloads the rest. With both lists empty, the socket's permissions alone decide. */
	uid_t allow_users[BP_CONFIG_ALLOW_MAX];
	size_t n_allow_users;
	gid_t allow_groups[BP_CONFIG_ALLOW_MAX];
	size_t n_allow_groups;
	uint64_t quota_bytes; /* for each client; 0 for none */
	uint64_t decay_ms; /* 5 s; or BP_CONFIG_NEVER_MS */
	struct bp_cache_settings cache;

	char config_file[PATH_MAX]; /* empty for none */

	/* About settings that are in force, but hardly what was meant. The caller shows them. */
	struct bp_config_error warnings[BP_CONFIG_WARNINGS_MAX];
	size_t n_warnings;
};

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

/* The shape that a new region is laid out for: that of the settings, at their max-size. */
static inline struct bp_shape bp_config_largest_shape(const struct bp_config *config)
{
	struct bp_shape shape = config->shape;

	if (config->max_size_bytes > shape.budget_bytes)
		shape.budget_bytes = config->max_size_bytes;
	return shape;
}

const char *bp_config_policy_name(const struct bp_shape *shape);

/* The option lines of --help. */
void bp_config_print_options(FILE *out);

/* The settings in force, as an INI file that reads back the same. */
void bp_config_print(const struct bp_config *config, FILE *out);
