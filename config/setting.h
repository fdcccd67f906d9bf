/* The table of settings. Each is a flag and a key of the file, under the same name. */
#pragma once

#include "config/config.h"

#define BP_SETTINGS_COUNT 24

enum bp_setting_kind {
	BP_SETTING_PLAIN,
	BP_SETTING_SWITCH, /* its flag needs no value */
	BP_SETTING_PATH, /* may hold any character */
	BP_SETTING_LIST, /* adds up when it is repeated */
};

struct bp_setting {
	const char *name;
	const char *value; /* the value's name in --help */
	const char *help;
	enum bp_setting_kind kind;
	/* Takes one value or list item. Returns NULL, or a fault as those of config/value.h. */
	const char *(*set)(struct bp_config *config, const char *text);
};

extern const struct bp_setting bp_settings[BP_SETTINGS_COUNT];
