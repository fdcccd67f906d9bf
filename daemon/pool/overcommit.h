/*
 * Strict overcommit (vm.overcommit_memory=2). A memfd is charged page by page as it is first
 * touched, and a touch that the host refuses raises SIGBUS. Buffer bytes are always committed
 * ahead; on such a host the tables must be too, as they are in a backing file.
 */
#pragma once

#include "shm/manage/backing.h"

/*
 * Tells the clients whether the host is strict now. If it has just become so, commits the tables
 * that are in use, and fails with -ENOMEM if the host has no room for them.
 */
int bp_overcommit_follow(const struct bp_backing *backing);
