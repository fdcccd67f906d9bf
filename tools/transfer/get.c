#include "tools/transfer/transfer.h"

BP_COMMAND(get, .operands = "NAME [FILE]", .min_operands = 1, .max_operands = 2,
	   .summary = "write a named buffer to a file or to standard output",
	   .details = "A regular FILE appears, or is replaced, only when it is whole.\n");

int bp_cmd_get(int argc, char **argv)
{
	bp_cleanup(bp_file_close) struct bp_file target = BP_FILE_INIT;
	struct bp_transfer transfer = { .target = &target,
					.bar_delay_ms = BP_TRANSFER_BAR_DELAY_MS };
	const struct bp_cli_option options[] = { BP_TRANSFER_OPTIONS(transfer.options), { 0 } };
	const struct bp_cli cli = bp_cli_parse(argc, argv, options);
	const char *name = cli.operands[0];

	if (bp_cli_check_name(name))
		return EXIT_FAILURE;

	bp_cleanup(bp_cli_closep) bp_pool *pool = bp_cli_connect_to_fetch(&cli);
	if (!pool)
		return EXIT_FAILURE;

	const int r = bp_name_get(pool, name, &transfer.buffer);

	if (r < 0 && bp_cli_report_destroyed(pool))
		return EXIT_FAILURE;
	if (r == -ENOENT) {
		/* The name may be among the damaged ones. */
		(void)bp_cli_audit(pool, BP_AUDIT_ENTRIES);
		return bp_cli_fail("no buffer is named '%s'", name);
	}
	if (r < 0)
		return bp_cli_fail("cannot get '%s': %s", name, bp_strerror(r));
	if (bp_file_open_target(&target, cli.operands[1], DEFFILEMODE) ||
	    bp_transfer_run(pool, &transfer))
		return EXIT_FAILURE;
	return bp_file_commit(&target);
}
