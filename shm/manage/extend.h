/* Makes a region's extension, or adds the tables that it lacks. See shm/region/extension.h. */
#pragma once

#include "shm/region/region.h"

/*
 * The room that a memfd gets for its extension. A sealed file cannot grow, and unused room costs
 * nothing, so there is plenty for the tables of later releases.
 */
static inline uint64_t bp_extension_memfd_bytes(const struct bp_region *region)
{
	return 64 * BP_GIB + region->bytes;
}

/*
 * Gives the extension each table of `specs` that it lacks; it can be killed and run again. Only
 * the geometry of `region` is used. -EPERM: the file is sealed, and too short. -EUCLEAN: the
 * directory is damaged, and was left alone.
 */
int bp_extend(const struct bp_region *region, struct bp_extension_file file,
	      const struct bp_table_spec *specs);
