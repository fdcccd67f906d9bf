/* The holders that messaging adds to bufpool inspect: workers, topics, and replies on their way. */
#pragma once

#include "shm/region/region.h"

/* Prints a line for the state word, or returns false if the word is none of messaging's. */
bool bp_inspect_print_message_holder(struct bp_region *region, uint64_t word);
