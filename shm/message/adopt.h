/* Taking over the messaging tables from the region's previous daemon. */
#pragma once

#include "shm/region/region.h"

/*
 * Call it before a new daemon enters the region. A predecessor without the extension has released
 * the buffers that these tables owned, so the tables are then emptied.
 */
int bp_messages_adopt(struct bp_region *region);
