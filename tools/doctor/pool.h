/* The pool's side of the checks: its memory, who holds that, and how full its tables are. */
#pragma once

#include <stdbool.h>

#include <bufpool.h>

/* False if the pool is damaged. It finds nothing else that is worse than a warning. */
bool bp_doctor_check_pool(bp_pool *pool);

/* What to do about too many clients. `pool` is NULL if even an operator's command was refused. */
const char *bp_doctor_clients_advice(const bp_pool *pool);
