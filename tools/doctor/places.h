#pragma once

#include "shm/region/region.h"

/* Warns if the addresses of live buffers keep out a buffer that the pool's size has room for. */
void bp_doctor_check_places(const struct bp_region *region);
