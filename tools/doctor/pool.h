/* The pool's side of the checks: its memory, who holds that, and how full its tables are. */
#pragma once

#include <bufpool.h>

/* It finds nothing worse than a warning. */
void bp_doctor_check_pool(bp_pool *pool);
