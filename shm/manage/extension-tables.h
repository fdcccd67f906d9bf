/* The tables of the extension that this release knows. docs/format.md lists them too. */
#pragma once

#include "shm/region/extension.h"

/* Ends with a row of kind BP_TABLE_NONE. */
extern const struct bp_table_spec bp_table_specs[];
