/* What the commands that run another program have in common. */
#pragma once

/* As shells report them. */
#define BP_EXIT_CANNOT_RUN 126
#define BP_EXIT_NOT_FOUND 127

/* Says why the program could not be run, and returns one of those. */
int bp_cli_fail_to_run(const char *program, int error);

/* Sets $BUFPOOL_SOCKET; the result is that of setenv(). */
int bp_cli_export_socket(const char *path);
