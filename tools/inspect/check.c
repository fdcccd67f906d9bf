#include "tools/cli/cli.h"

BP_COMMAND(check, .summary = "audit every invariant of a running pool",
	   .details = "It names each fault on standard error, and then exits with 1.\n");

int bp_cmd_check(int argc, char **argv)
{
	const struct bp_cli cli = bp_cli_parse(argc, argv, NULL);
	bp_cleanup(bp_cli_closep) bp_pool *pool = bp_cli_connect_to_rescue(&cli);

	if (!pool || bp_cli_audit(pool, BP_AUDIT_ALL))
		return EXIT_FAILURE;
	puts("ok");
	return EXIT_SUCCESS;
}
