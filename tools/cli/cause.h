/* Causes that an errno alone does not tell. */
#pragma once

#include <bufpool.h>

/* For a result of bp_name_put(), whose -ENOSPC may be the table of names or a file system. */
const char *bp_cli_name_error(bp_pool *pool, int error);

/* For -EADDRNOTAVAIL of bp_connect(). The text lasts until the next call. */
const char *bp_cli_address_space_error(void);
