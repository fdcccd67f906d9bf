/* Whether what the pool stores is safe: its metadata is sound, and its file system has room. */
#pragma once

#include <stdbool.h>

#include <bufpool.h>

/* False if the pool is damaged. Its figures then mean little. */
bool bp_doctor_check_damage(bp_pool *pool);

/* It says nothing of a pool without a backing file, and finds nothing worse than a warning. */
void bp_doctor_check_disk(bp_pool *pool);

/* It warns and returns false if the daemon cannot give memory back. Otherwise it says nothing. */
bool bp_doctor_check_punching(bp_pool *pool);
