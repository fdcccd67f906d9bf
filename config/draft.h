/* A configuration while it is being read: the values, and where each came from. */
#pragma once

#include "config/lines.h"
#include "config/setting.h"

#define BP_DRAFT_FROM_FLAG UINT64_MAX

struct bp_draft {
	struct bp_config *config;
	struct bp_config_error *error;
	const char *file_name;
	uint64_t origins[BP_SETTINGS_COUNT]; /* 0 for a default, a line, or BP_DRAFT_FROM_FLAG */
};

/* Starts from the defaults. */
void bp_draft_init(struct bp_draft *draft, struct bp_config *config, struct bp_config_error *error);

/* The index of the setting of this name in any letter case, with "_" for "-"; or -ENOENT. */
int bp_draft_find(const char *name);

/* Sets a value, or adds a list's items. The first flag for a list replaces the file's items. */
int bp_draft_set(struct bp_draft *draft, int index, const char *text, uint64_t origin);

/* Room for one more warning, for bp_config_fail() to fill. With no room left, it is the last. */
struct bp_config_error *bp_draft_warning(struct bp_draft *draft);

/* Fills in what depends on other settings, and validates the whole. */
int bp_draft_finish(struct bp_draft *draft);
