/* Checking and trimming the pool as a whole. */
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

BP_COMMAND(trim, .summary = "empty the thread caches and return idle memory to the kernel");

int bp_cmd_trim(int argc, char **argv)
{
	const struct bp_cli cli = bp_cli_parse(argc, argv, NULL);
	bp_cleanup(bp_cli_closep) bp_pool *pool = bp_cli_connect_swept(&cli);
	struct bp_stats before;
	struct bp_stats after;

	if (!pool)
		return EXIT_FAILURE;

	int r = bp_get_stats(pool, &before, sizeof(before));
	if (r == 0)
		r = bp_trim(pool);
	if (r == 0)
		r = bp_get_stats(pool, &after, sizeof(after));
	if (r != 0)
		return bp_cli_fail("cannot trim the pool: %s", bp_strerror(r));
	printf("committed: %s before, %s now\n", BP_TEXT_SIZE(before.committed_bytes),
	       BP_TEXT_SIZE(after.committed_bytes));
	return EXIT_SUCCESS;
}
