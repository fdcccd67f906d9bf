/* Running the command of bufpool work. */
#pragma once

#include "tools/cli/body.h"
#include "tools/message/stop.h"

/* Says why, and returns 127 or 126 as a shell does, if `name` is not found or cannot be run. */
int bp_program_check(const char *name);

/*
 * Runs it to its end with the body as its standard input. It is killed if we are, and at the
 * deadline; see bp_stop_fork(). If it could not be started, says why and returns an exit status.
 */
int bp_program_run(char **argv, const struct bp_body *body, uint64_t deadline_ns,
		   struct bp_child_end *end);
