/* Reads the INI file into a draft. */
#pragma once

#include "config/draft.h"

/* Sets everything that the file says. Messages call it `name`. */
int bp_config_file_read(struct bp_draft *draft, FILE *file, const char *name);
