/*
 * Why a request's last try has failed, for its caller to read if no reply comes. A reason is only
 * advice, so nobody owns its entry: a worker overwrites the one that the request's id selects, and
 * a checksum tells a reader whether the text is whole and is this request's.
 */
#pragma once

#include "shm/message/job-tables.h"

void bp_reason_write(const struct bp_region *region, uint64_t request, const char *text);

/* `text` is empty if the request has no reason. */
void bp_reason_read(const struct bp_region *region, uint64_t request, char text[BP_REASON_BYTES]);
