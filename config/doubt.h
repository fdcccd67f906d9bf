/*
 * Values that are well formed, but hardly what their author meant. On the command line such a value
 * is refused. In a file it earns a warning and is used as it stands, because a stored file that an
 * earlier release loaded must still load.
 */
#pragma once

#include "config/setting.h"

/*
 * For `text`, which `setting` has just stored in `config`: NULL, or a phrase like the faults of
 * config/value.h that also says how to write the value beyond doubt.
 */
const char *bp_doubt(const struct bp_setting *setting, const struct bp_config *config,
		     const char *text);
