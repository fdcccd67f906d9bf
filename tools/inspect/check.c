#include <string.h>

#include "client/core/pool.h"
#include "shm/audit/audit.h"
#include "tools/cli/cli.h"

BP_COMMAND(check, .summary = "audit every invariant of a running pool",
	   .details = "It names each fault on standard error, and then exits with 1.\n");

static void report(void *context, const char *fault)
{
	(void)context;
	bp_cli_fail("%s", fault);
}

int bp_cmd_check(int argc, char **argv)
{
	const struct bp_cli cli = bp_cli_parse(argc, argv, NULL);
	bp_cleanup(bp_cli_closep) bp_pool *pool = bp_cli_connect_settled(&cli);

	if (!pool)
		return EXIT_FAILURE;

	const int n_faults = bp_audit(&pool->region, report, NULL);
	if (n_faults < 0)
		return bp_cli_fail("cannot audit the pool: %s", strerror(-n_faults));
	if (n_faults > 0)
		return EXIT_FAILURE;
	puts("ok");
	return EXIT_SUCCESS;
}
