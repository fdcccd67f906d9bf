/*
 * Looks for values that no correct peer writes at any instant. Unlike an audit it needs no lock
 * and no second look, so the daemon can afford it; in return it finds only gross damage.
 */
#pragma once

#include "shm/manage/committer.h"

/* NULL, or a constant phrase that names the first table found overwritten. Changes nothing. */
const char *bp_sanity_check(const struct bp_committer *committer);
