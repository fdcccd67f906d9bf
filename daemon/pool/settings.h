/* Where the settings and the running pool part ways, and what a reload can change. */
#pragma once

#include "config/config.h"
#include "shm/region/layout.h"

/* Warns of each setting that an adopted region overrules. */
void bp_settings_review(const struct bp_config *config, const struct bp_identity *identity);

/* Reads the command line and its file again. After an error, which it logs, nothing has changed. */
int bp_settings_reload(struct bp_config *config, int argc, char *const argv[]);

/* Logs the warnings that loading the settings gave. */
void bp_settings_warn(const struct bp_config *config);

/*
 * The size that a pool gets at a start, and at a reload. Both log why if that is not the setting.
 */
uint64_t bp_settings_first_size(const struct bp_config *config, const struct bp_identity *identity,
				uint64_t in_force_bytes);
uint64_t bp_settings_next_size(const struct bp_config *config, const struct bp_identity *identity,
			       uint64_t in_force_bytes);
