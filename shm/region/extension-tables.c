/* The tables of the extension that this release knows. docs/format.md lists them too. */
#include "shm/region/region.h"

const struct bp_table_spec bp_table_specs[] = {
	{ .kind = BP_TABLE_NONE },
};
