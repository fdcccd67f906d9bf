/* Which of the library's public calls the cases have stopped. */
#pragma once

#include "tests/step/stepper.h"

/* Counts the first public call in a case's trace; those that it makes in turn do not count. */
void coverage_note(const struct stepper *traced);

/* Prints each call that has not been counted, and returns how many there are. */
unsigned coverage_list_missing(void);
