/*
 * Looks for values that no correct peer writes at any instant. Unlike an audit it needs no lock
 * and no second look, so the daemon can afford it; in return it finds only gross damage.
 */
#pragma once

#include "shm/manage/supply.h"

/* NULL, or a constant phrase that names the first table found overwritten. Changes nothing. */
const char *bp_survey(const struct bp_supply *supply);
