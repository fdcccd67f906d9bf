/*
 * A private daemon, and the process that looks after it. That supervisor has a session of its own
 * and cleans up when its link to the caller closes, so even SIGKILL to the caller's whole process
 * group leaves no daemon and no file.
 */
#pragma once

#include "config/config.h"

struct bp_supervisor {
	pid_t pid;
	int link;
	char socket_path[PATH_MAX];
};

/*
 * Starts bufpoold with these options, and returns once it is ready; or says why not and returns
 * false. Its socket is in a new temporary folder, unless the options name one.
 */
bool bp_supervisor_start(struct bp_supervisor *supervisor, const struct bp_config *config,
			 bool socket_given, char *const options[], size_t n_options);

/* Returns when the daemon and the folder are gone. */
void bp_supervisor_stop(struct bp_supervisor *supervisor);
