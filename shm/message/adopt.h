/* Taking over the messaging tables from the region's previous daemon. */
#pragma once

#include "shm/region/region.h"

/*
 * Prepares the messaging tables for a new daemon. Call it before that daemon fills in its entry of
 * the client table. If the previous daemon had no extension, it has released the buffers that the
 * tables refer to, so this empties the tables.
 */
int bp_messages_adopt(struct bp_region *region);
