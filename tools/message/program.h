/* Running the command of bufpool work. */
#pragma once

#include "tools/cli/cli.h"

/* Says why, and returns 127 or 126 as a shell does, if `name` is not found or cannot be run. */
int bp_program_check(const char *name);

/*
 * Runs it to its end with these bytes as its standard input, and sets `wait_status` as waitpid()
 * does. It is killed if we are. If it could not be started, says why and returns an exit status.
 */
int bp_program_run(char **argv, const void *data, size_t size, int *wait_status);
