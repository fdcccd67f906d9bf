#include "tools/cli/child.h"

#include <string.h>
#include <sys/un.h>

#include "tools/cli/cli.h"

int bp_cli_fail_to_run(const char *program, int error)
{
	bp_cli_fail("cannot run %s: %s", program, strerror(error));
	return error == ENOENT ? BP_EXIT_NOT_FOUND : BP_EXIT_CANNOT_RUN;
}

/* The program may change its folder, so it gets the full path wherever an address can hold that. */
int bp_cli_export_socket(const char *path)
{
	bp_cleanup(bp_freep) char *full = path[0] == '/' ? NULL : realpath(path, NULL);
	const bool fits = full && strlen(full) < sizeof((struct sockaddr_un){ 0 }.sun_path);

	return setenv("BUFPOOL_SOCKET", fits ? full : path, 1);
}
